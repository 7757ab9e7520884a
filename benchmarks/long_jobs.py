"""The soak of long jobs, and what saving costs: python -m benchmarks.long_jobs [SEED]"""

import multiprocessing
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import dask
import numpy as np

import dasknys as dn
from benchmarks.harness import publish, table
from tests.helpers import cluster
from tests.running.resumed import CALLS, chunks_of
from tests.running.slow import Reads, retiring_in_turn

EVERY_CHANCE = {"dasknys.checkpoint-every": 0, "dasknys.keep-every": 0}
RETIRING = "nystrom, tol", "pivoted", "pcoa", "pca, filled", "solve"


def is_right(check, result, M):
    try:
        check(result, M)
    except AssertionError:
        return False
    return True


def killed_and_resumed(rng, name, folder):
    """Return whether it was right, the kills, and how many of them came during a save."""
    (method, M, options, check), reads = CALLS[name], Reads(folder)
    saves = Path(folder, "saves")
    call = partial(method, reads.matrix(M, chunks_of(M)), **options, checkpoint=saves)
    call()
    started = time.perf_counter()
    call()
    usual, kills, during = time.perf_counter() - started, 0, 0
    for aimed in (False, True, False, True):
        (child := multiprocessing.get_context("fork").Process(target=call)).start()
        time.sleep(rng.uniform(0, usual / 2))
        while aimed and child.is_alive() and not list(saves.glob("*.npz.*.partial")):
            pass
        child.kill()
        child.join()
        kills += child.exitcode < 0
        during += bool(list(saves.glob("*.npz.*.partial")))
    return is_right(check, call(), M), kills, during


def retired_in_turn(name, folder):
    (method, M, options, check), reads = CALLS[name], Reads(folder)
    reads.reset(seconds=0.1)
    with cluster(2, processes=False, protocol="tcp") as client:
        first = client.cluster._i
        with retiring_in_turn(client.cluster, 1.5):
            result = method(reads.matrix(M, chunks_of(M)), **options)
        return is_right(check, result, M), client.cluster._i - first, 0


def cost_of_saving(folder):
    """Return the seconds of a call with no checkpoint, with the usual one, and with many saves."""
    K = dn.kernel_matrix(np.random.default_rng(0).normal(size=(50_000, 8)), sigma=3)

    def seconds(every, checkpoint):
        with dask.config.set({"dasknys.checkpoint-every": every}):
            started = time.perf_counter()
            dn.nystrom(K, 200, seed=0, checkpoint=checkpoint)
            return time.perf_counter() - started

    ways = (None, None), (None, f"{folder}/saves"), ("1s", f"{folder}/saves")
    return np.median([[seconds(*way) for way in ways] for _ in range(3)], axis=0)


def main(seed=0):
    warnings.simplefilter("ignore", UserWarning)
    rng = np.random.default_rng(seed)
    with tempfile.TemporaryDirectory() as folder:
        with dask.config.set(EVERY_CHANCE):
            killed = np.array([killed_and_resumed(rng, name, folder) for name in CALLS])
            retired = np.array([retired_in_turn(name, folder) for name in RETIRING])
        header = "Fault", "Calls", "Right", "Faults in all", "Of those, during a save"
        lines = [
            ["The whole job is killed, and run again", len(killed), *killed.sum(axis=0)],
            ["Workers retire in turn", len(retired), *retired.sum(axis=0)[:2], "not counted"],
        ]
        publish("long jobs", table(header, *lines), "reliability.md")
        header = "No checkpoint", "The default interval", "A save every second"
        seconds = [f"{each:.2f} s" for each in cost_of_saving(folder)]
        publish("saving", table(header, seconds), "reliability.md")
    sys.exit(not (killed[:, 0].all() and retired[:, 0].all()))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
