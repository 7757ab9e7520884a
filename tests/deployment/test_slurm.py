"""The scripts in deploy/, submitted to a real Slurm with two nodes on loopback."""

import contextlib
import os
import shutil
import socket
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pytest
from distributed import Client

import dasknys as dn
from tests.helpers import ROOT, assert_gangs_work, assert_matches_numpy, eventually, symmetric

pytestmark = [pytest.mark.deployment, pytest.mark.timeout(400)]
A = symmetric(1100)

CONFIGURATION = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmUser=root
AuthInfo=socket={folder}/munge.sock
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/%n
SlurmctldPidFile={folder}/controller.pid
SlurmdPidFile={folder}/%n.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
ReturnToService=2
NodeName=n1 NodeHostname={host} NodeAddr=127.0.0.1 Port=17001 CPUs=4
NodeName=n2 NodeHostname={host} NodeAddr=127.0.0.1 Port=17002 CPUs=4
PartitionName=debug Nodes=n1,n2 Default=YES State=UP
"""


def output(*command, **options):
    return subprocess.run(command, capture_output=True, text=True, **options).stdout.strip()


@pytest.fixture(scope="module")
def slurm():
    with contextlib.ExitStack() as stack:

        def daemon(*command):
            process = subprocess.Popen(command)
            stack.callback(process.wait, 30)
            stack.callback(process.terminate)

        # Munge insists on a folder that everyone can enter, which pytest's are not.
        folder = Path(tempfile.mkdtemp(prefix="dasknys-slurm-"))
        stack.callback(shutil.rmtree, folder)
        folder.chmod(0o755)
        (folder / "key").touch(0o600)
        (folder / "key").write_bytes(os.urandom(128))
        host = socket.gethostname().partition(".")[0]
        (folder / "slurm.conf").write_text(CONFIGURATION.format(host=host, folder=folder))
        patch = stack.enter_context(pytest.MonkeyPatch.context())
        patch.setenv("SLURM_CONF", str(folder / "slurm.conf"))
        patch.setenv("MPIR_CVAR_CH4_NETMOD", "ofi")
        patch.setenv("INTERFACE", "lo")

        files = {
            "key-file": "key",
            "socket": "munge.sock",
            "pid-file": "munge.pid",
            "seed-file": "seed",
        }
        daemon("munged", "-F", *(f"--{option}={folder / name}" for option, name in files.items()))
        eventually((folder / "munge.sock").exists)
        daemon("slurmctld", "-D")
        for node in ("n1", "n2"):
            daemon("slurmd", "-D", "-N", node)
        eventually(lambda: output("sinfo", "-h", "-o", "%D %t") == "2 idle", 60)
        yield


@contextlib.contextmanager
def submitted(script, folder, **settings):
    """On leaving, wait for the job and require that it completed with a clean log."""
    environment = os.environ | {name: str(value) for name, value in settings.items()}
    job = output(
        "sbatch", "--parsable", ROOT / "deploy" / script, cwd=folder, env=environment, check=True
    )
    log = folder / f"slurm-{job}.out"
    try:
        yield log
        eventually(lambda: not output("squeue", "-h", "-j", job), 200)
    finally:
        output("scancel", job)
        print(log.read_text())
    assert "JobState=COMPLETED" in output("scontrol", "show", "job", job)
    assert "Traceback" not in log.read_text()


@pytest.mark.parametrize(("protocol", "each"), [("tcp", 4), ("ucx", 1)])
def test_the_cpu_script_completes(slurm, tmp_path, protocol, each):
    np.save(tmp_path / "matrix.npy", A)
    with submitted("cpu.sbatch", tmp_path, PROTOCOL=protocol, WORKERS_PER_NODE=each) as log:
        pass
    assert f"on {2 * each} workers" in log.read_text()
    assert_matches_numpy(dn.load(tmp_path / "result.zarr"), A)


def test_a_client_connects_to_the_standing_cluster(slurm, tmp_path):
    path = tmp_path / "scheduler.json"
    with submitted("standing.sbatch", tmp_path, SCHEDULER_FILE=path, WORKERS_PER_NODE=1):
        eventually(path.exists, 120)
        assert path.stat().st_mode & 0o077 == 0
        # Shut down inside its own `with` block, a Client would stay Dask's default scheduler.
        with contextlib.closing(Client(scheduler_file=str(path))) as client:
            nodes = client.run(lambda: os.environ["SLURMD_NODENAME"])
            assert sorted(nodes.values()) == ["n1", "n2"]
            approx = dn.nystrom(A, 64, algorithm="redist")
            assert_matches_numpy(approx, A)
            assert_gangs_work(approx, A)
            client.shutdown()
    assert not path.exists()


def test_the_gpu_script_is_valid_shell():
    subprocess.run(["bash", "-n", ROOT / "deploy/gpu.sbatch"], check=True)
