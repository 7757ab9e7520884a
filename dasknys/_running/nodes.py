"""How the ranks on one node divide its CPUs, memory and GPUs."""

import os
import socket
from collections.abc import Sequence
from typing import NamedTuple

from distributed.system import MEMORY_LIMIT

from dasknys._errors import ClusterError, warn
from dasknys._extras import require
from dasknys._running.internals import on_client

SCHEDULER, CLIENT, FIRST_WORKER = 0, 1, 2


class Place(NamedTuple):
    host: str
    cpus: frozenset[int]
    # The CPUs' worth of time that its cgroup allows, if that is limited.
    quota: float | None = None
    # By their UUIDs, since Slurm can show each rank a GPU of its own as number 0.
    gpus: tuple[str, ...] = ()


def own_place(with_gpus: bool) -> Place:
    bound = getattr(os, "sched_getaffinity", None)
    cpus = frozenset(bound(0) if bound else range(os.cpu_count() or 1))
    gpus: tuple[str, ...] = ()
    if with_gpus:
        utilities = require("dask_cuda.utils", "cuda12", "gpu=True")
        gpus = tuple(utilities.get_gpu_uuid(device) for device in _visible_gpus())
    return Place(socket.gethostname(), cpus, on_client.cpu_quota(), gpus)


def share_of_node(places: Sequence[Place], rank: int) -> tuple[int, int]:
    """A worker rank's threads and memory."""
    own, neighbours = places[rank], _neighbours(places, rank)
    # Ranks that are not bound all see the same CPUs, and have to divide them.
    threads = len(own.cpus) // sum(places[k].cpus == own.cpus for k in neighbours)
    if own.quota:
        threads = min(threads, int(own.quota / len(neighbours)))
    return max(1, threads), MEMORY_LIMIT // len(neighbours)


def choose_gpu(places: Sequence[Place], rank: int) -> None:
    """A CUDAWorker starts a worker for every GPU that it sees, so show it one."""
    own = places[rank]
    if not own.gpus:
        raise ClusterError("it sees no GPU. Ask for GPUs in the job script, or leave out gpu")
    rivals = [k for k in _neighbours(places, rank) if places[k].gpus == own.gpus]
    if rivals.index(rank) == len(own.gpus):
        warn(
            f"{len(rivals)} workers on {own.host} share {len(own.gpus)} GPU(s), and each counts on "
            "all of one's memory. Start one worker for each GPU."
        )
    os.environ["CUDA_VISIBLE_DEVICES"] = _visible_gpus()[rivals.index(rank) % len(own.gpus)]


def _neighbours(places: Sequence[Place], rank: int) -> list[int]:
    return [k for k in range(FIRST_WORKER, len(places)) if places[k].host == places[rank].host]


def _visible_gpus() -> list[str]:
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    if visible is None:
        count = require("dask_cuda.utils", "cuda12", "gpu=True").get_gpu_count()
        return list(map(str, range(count)))
    return [device for device in visible.split(",") if device]
