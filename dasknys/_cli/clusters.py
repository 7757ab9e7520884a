"""Where a command runs: on MPI's ranks, on local workers, on a running cluster, or on threads."""

import contextlib
import json
import logging
import os
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

from dask.system import CPU_COUNT
from distributed import Client, LocalCluster

import dasknys as dn
from dasknys._errors import positive
from dasknys._extras import require

# A terminal sends Ctrl-C to the workers too. This process closes them, without tracebacks.
_IGNORE_CTRL_C = "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN)"
# A heartbeat can fail as its worker closes. Tornado logs that, and silence_logs does not reach it.
_QUIET_TORNADO = "import logging; logging.getLogger('tornado.application').disabled = True"


def mpi(options: Namespace) -> contextlib.AbstractContextManager[Client]:
    return dn.mpi_client(interface=options.interface, protocol=options.protocol, gpu=options.gpu)


@contextlib.contextmanager
def connect(options: Namespace) -> Iterator[Client | None]:
    if options.workers is None and options.scheduler is None:
        yield None
        return
    # A failed task is reported here, in one line; the workers need not print its traceback.
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    if options.scheduler:
        with _existing(options.scheduler) as client:
            yield client
        return
    workers = positive("--workers", options.workers)
    kind = require("dask_cuda", "cuda12", "--gpu").LocalCUDACluster if options.gpu else LocalCluster
    local = kind(
        n_workers=workers,
        threads_per_worker=1 if options.gpu else max(1, CPU_COUNT // workers),
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
        silence_logs=logging.CRITICAL,
        preload=[_IGNORE_CTRL_C, _QUIET_TORNADO],
    )
    with local, Client(local) as client:
        yield client


def _existing(scheduler: str) -> Client:
    is_file = os.path.isfile(scheduler)
    if not is_file and ":" not in scheduler:
        raise FileNotFoundError(
            f"{scheduler} is neither a scheduler file nor an address with a port."
        )
    try:
        address = json.loads(Path(scheduler).read_text())["address"] if is_file else scheduler
        return Client(address, timeout=10)
    except (OSError, ValueError, KeyError) as error:
        raise dn.ClusterError(
            f"Cannot reach the scheduler at {scheduler} ({error}). Check that it is running."
        ) from None
