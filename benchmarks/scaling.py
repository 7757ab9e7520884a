"""What a call costs the scheduler, the client and a worker: python -m benchmarks.scaling [P ...]

The workers are real, and talk over loopback TCP, but they share two processes. So wall time means
little here, and CPU time is measured instead.
"""

import asyncio
import contextlib
import logging
import multiprocessing
import sys
import time
import uuid
import warnings

import dask
import dask.array as da
import distributed.scheduler
import numpy as np
import psutil
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import Task
from distributed import Client, Scheduler, Worker

import dasknys as dn
from benchmarks.harness import cluster, interleaved, publish, spread, table
from benchmarks.speed import kernel

N, R, ROUNDS = 4096, 256, 5
GRIDS = {2: (1, 1, 2), 8: (2, 2, 2), 32: (4, 4, 2), 128: (8, 4, 4)}
EMPTY = "An empty task on each worker"
# What a cluster does while idle would be counted too, and 64 workers in a process miss deadlines.
IDLE = {
    "distributed.admin.system-monitor.interval": "1 minute",
    "distributed.admin.tick": {"interval": "2s", "limit": "1h", "cycle": "1 minute"},
    "distributed.comm.timeouts.connect": "2 minutes",
    "distributed.scheduler.worker-ttl": None,
    "distributed.worker.profile.enabled": False,
}


def serve(port, workers):
    """Be the scheduler, or this many workers."""

    async def start():
        local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "dashboard": False}
        if not workers:
            scheduler = await Scheduler(**local)
            port.value = scheduler.port
        address = f"tcp://127.0.0.1:{port.value}"
        started = [Worker(address, nthreads=1, memory_limit=0, **local) for _ in range(workers)]
        await asyncio.gather(*started)
        await asyncio.Event().wait()

    logging.disable()
    dask.config.set(IDLE)
    distributed.scheduler.heartbeat_interval = lambda workers: 120
    asyncio.run(start())


@contextlib.contextmanager
def crowded_cluster(P):
    """Yield a client, and a function that gives the CPU seconds of the three roles so far."""
    spawn = multiprocessing.get_context("spawn")
    port = spawn.Value("i", 0)
    with contextlib.ExitStack() as stack:
        processes = []
        for workers in (0, P // 2, P - P // 2):
            process = spawn.Process(target=serve, args=(port, workers))
            process.start()
            stack.callback(process.kill)
            processes.append(psutil.Process(process.pid))
            while not port.value and process.is_alive():
                time.sleep(0.1)

        def seconds():
            scheduler, *hosts = (process_seconds(process) for process in processes)
            return np.array([scheduler, time.process_time(), sum(hosts) / P])

        client = stack.enter_context(Client(f"tcp://127.0.0.1:{port.value}", timeout=120))
        client.wait_for_workers(P, timeout=300)
        yield client, seconds


def process_seconds(process):
    # The clock of another process, which is finer than psutil's hundredths.
    return time.clock_gettime(~process.pid << 3 | 2)


def empty_tasks(client, workers):
    name = f"empty-{uuid.uuid4().hex}"
    pins = {(name, k): [address] for k, address in enumerate(workers)}
    layer = MaterializedLayer({key: Task(key, int) for key in pins}, {"workers": pins.get})
    return client.get(HighLevelGraph({name: layer}, {name: set()}), list(pins))


def measure(P):
    """For each call, its tasks; and for each round, the seconds of the three roles."""
    with crowded_cluster(P) as (client, seconds):
        points = np.linspace(0, 1, N)
        lazy = da.exp(-abs(da.from_array(points, N // P)[:, None] - points))
        rows, grid = dn.distribute(lazy), GRIDS[P]
        cubes = dn.distribute(rows, grid)
        approx, workers = dn.nystrom(rows, R, seed=0), list(client.nthreads())
        exact = lazy[:8].compute() @ approx.omega.compute()

        def after():
            fresh = approx.truncated()
            return fresh, fresh.error, fresh.eigh(10)

        calls = {
            EMPTY: lambda: empty_tasks(client, workers),
            "No-Redist": lambda: dn.nystrom(rows, R, seed=0, algorithm="no-redist"),
            "Redist": lambda: dn.nystrom(rows, R, seed=0, algorithm="redist"),
            "A 3D grid": lambda: dn.nystrom(cubes, R, seed=0, grids=(grid, grid[::-1])),
            "`.error` and `.eigh(10)`": after,
        }
        tasks, used = {}, {name: [] for name in calls}
        for _ in range(ROUNDS + 1):
            for name, call in calls.items():
                time.sleep(0.2 + P / 100)  # for Dask to forget the last result
                count, before = tasks_so_far(client), seconds()
                result = call()
                used[name].append(seconds() - before)
                tasks[name] = tasks_so_far(client) - count
                if isinstance(result, dn.Sketch):
                    np.testing.assert_allclose(result.B[:8].compute(), exact, atol=1e-9)
                    assert result.report.words == result.report.plan.words
                del result
    return tasks, {name: np.array(rounds[1:]) for name, rounds in used.items()}


def tasks_so_far(client):
    return client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)


def iteration():
    """The difference between a long solve and a short one leaves out the cost of starting."""
    A, b, few, many = kernel(4000).compute(), np.ones(4000), 10, 110
    with cluster(2) as client, warnings.catch_warnings(action="ignore"):
        rows = dn.distribute(A, client=client)

        def solve(count):
            options = {"approx": False, "rtol": 1e-300, "maxiter": count, "client": client}
            assert dn.solve(rows, b, 1e-6, **options).iterations == count

        calls = {
            "short": lambda: solve(few),
            "long": lambda: solve(many),
            "NumPy": lambda: [A @ b for _ in range(many - few)],
        }
        times = interleaved(calls)
    extra = times["long"] - times["short"]
    publish(
        "iteration",
        f"An iteration takes {spread(1e3 * extra / (many - few), 1)} ms, which is "
        f"{spread(extra / times['NumPy'], 1)} times NumPy's `A @ x` on two threads.",
    )


def main(counts=tuple(GRIDS)):
    iteration()
    rows = []
    for P in counts:
        tasks, used = measure(P)
        for name, seconds in used.items():
            ratio = np.median(seconds[:, 0] / used[EMPTY][:, 0])
            scheduler, client, worker = (f"{1e3 * each:.0f}" for each in np.median(seconds, 0))
            rows.append([P, name, tasks[name], scheduler, f"{ratio:.1f}", client, worker])
    header = (
        "P",
        "Call",
        "Tasks",
        "Scheduler, ms",
        "Over the empty tasks",
        "Client, ms",
        "A worker, ms",
    )
    publish("scaling", table(header, *rows))


if __name__ == "__main__":
    main([*map(int, sys.argv[1:])] or tuple(GRIDS))
