"""Workers on test hosts of their own, whose links can be counted, slowed and cut.

A host is a worker's own network namespace, so it vanishes with that process, and the process with
this one. All of it lies inside the namespace that `.ci/isolated` makes, which has no way out.
"""

import contextlib
import itertools
import json
import os
import signal
import subprocess
import sys
import time

from distributed import Client, LocalCluster

from tests.helpers import ROOT, eventually

# Frames to it are sent and never taken, so that a cut is silent.
NOBODY = "02:00:00:00:00:01"
WAIT_FOR_A_LINK = ["unshare", "--net", "setpriv", "--pdeathsig", "KILL", "sh", "-c"]


def sh(command):
    return subprocess.run(command.split(), check=True, capture_output=True, text=True).stdout


class Network:
    """Hosts are numbered from 1. The scheduler and the client are on host 0."""

    def __init__(self):
        names = [link["ifname"] for link in json.loads(sh("ip -j link show up")) if link]
        if any(not name.startswith(("lo", "test-")) for name in names):
            raise RuntimeError("Test hosts need a private network. Run this under .ci/isolated.")
        for self.number in range(250):
            with contextlib.suppress(subprocess.CalledProcessError):
                sh(f"ip link add test-{self.number} type bridge")
                break
        self.switch, self.processes, self._cuts = f"test-{self.number}", {}, set()
        self._numbers = itertools.count(1)
        sh(f"ip address add {self.ip(0)}/24 dev {self.switch}")
        # A bridge would take its address from a port, and change it when that goes.
        sh(f"ip link set {self.switch} address 02:00:00:00:01:{self.number:02x} up")

    def ip(self, host):
        return f"10.77.{self.number}.{host + 1}"

    def address(self, host):
        return f"tcp://{self.ip(host)}:9000"

    def host_of(self, address):
        return next(host for host in self.processes if self.address(host) == address)

    def add(self, scheduler, memory="4GB"):
        host = next(self._numbers)
        worker = (
            f"{sys.executable} -m distributed.cli.dask_worker {scheduler} --name {host} "
            f"--host {self.ip(host)} --worker-port 9000 --nthreads 1 --memory-limit {memory} "
            "--no-nanny --no-dashboard"
        )
        process = self.processes[host] = subprocess.Popen(
            [*WAIT_FOR_A_LINK, f"read _ && exec {worker}"],
            stdin=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            cwd=ROOT,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        )
        own = os.readlink("/proc/self/ns/net")
        eventually(lambda: os.readlink(f"/proc/{process.pid}/ns/net") != own)
        sh(f"ip link add {self.switch}-{host} type veth peer name eth0 netns {process.pid}")
        sh(f"ip link set {self.switch}-{host} master {self.switch} up")
        self._on(host, f"ip address add {self.ip(host)}/24 dev eth0")
        for link in ("lo", "eth0"):
            self._on(host, f"ip link set {link} up")
        process.stdin.write(b"\n")
        process.stdin.close()

    def limit(self, rate):
        """Of each link in each direction, as in "100mbit"."""
        shaping = f"root tbf rate {rate} burst 64kb latency 400ms"
        for host in self.processes:
            sh(f"tc qdisc replace dev {self.switch}-{host} {shaping}")
            self._on(host, f"tc qdisc replace dev eth0 {shaping}")

    def unlimit(self):
        for host in self.processes:
            sh(f"tc qdisc replace dev {self.switch}-{host} root pfifo")
            self._on(host, "tc qdisc replace dev eth0 root pfifo")

    def received(self):
        """The bytes that have come to each host."""
        links = {link["ifname"]: link for link in json.loads(sh("ip -s -j link show"))}
        return [links[f"{self.switch}-{k}"]["stats64"]["tx"]["bytes"] for k in self.processes]

    def cut(self, one, other):
        for here, there in [(one, other), (other, one)]:
            self._on(
                here, f"ip neigh replace {self.ip(there)} lladdr {NOBODY} dev {self._link(here)}"
            )
            self._cuts.add((here, there))

    def isolate(self, host):
        for other in {0, *self.processes} - {host}:
            self.cut(host, other)

    def mend(self):
        for here, there in self._cuts:
            self._on(here, f"ip neigh del {self.ip(there)} dev {self._link(here)}")
        self._cuts.clear()

    def freeze(self, host):
        self.processes[host].send_signal(signal.SIGSTOP)

    def thaw(self, host):
        self.processes[host].send_signal(signal.SIGCONT)

    def remove(self, host):
        process = self.processes.pop(host)
        process.kill()
        process.wait()
        # Its last packets, which close its connections, have to get out first.
        time.sleep(0.1)
        with contextlib.suppress(subprocess.CalledProcessError):
            sh(f"ip link delete {self.switch}-{host}")
        self._cuts = {cut for cut in self._cuts if cut[0] != host}

    def _link(self, host):
        return "eth0" if host else self.switch

    def _on(self, host, command):
        if not host:
            sh(command)
        # A worker that has lost the scheduler closes itself.
        elif self.processes[host].poll() is None:
            sh(f"nsenter --target {self.processes[host].pid} --net {command}")


@contextlib.contextmanager
def hosts(count, rate=None):
    """A `Network`, whose `client` is the current one. Dask has its default settings."""
    net = Network()
    local = {"host": net.ip(0), "dashboard_address": None, "silence_logs": 50}
    quiet = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with contextlib.ExitStack() as stack:
        stack.callback(sh, f"ip link delete {net.switch}")
        cluster = stack.enter_context(LocalCluster(n_workers=0, scheduler_kwargs=quiet, **local))
        net.client = stack.enter_context(Client(cluster))
        stack.callback(lambda: [net.mend(), *map(net.remove, list(net.processes))])
        for _ in range(count):
            net.add(cluster.scheduler_address)
        net.client.wait_for_workers(count, 180)
        if rate:
            net.limit(rate)
        yield net
