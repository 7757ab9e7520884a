"""MPI, UCX and Slurm listen on every address, so these tests refuse to run beside a network."""

import os
import sys
from pathlib import Path

import psutil
import pytest


@pytest.fixture(scope="package", autouse=True)
def _only_loopback():
    up = {name for name, status in psutil.net_if_stats().items() if status.isup}
    assert up == {"lo"}, "run these with make test-cluster, which isolates the network"
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PATH", f"{Path(sys.executable).parent}:{os.environ['PATH']}:/usr/sbin")
        patch.setenv("UCX_TLS", "tcp,self,sm")
        patch.setenv("UCX_NET_DEVICES", "lo")
        yield
