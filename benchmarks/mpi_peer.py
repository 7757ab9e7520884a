"""The paper's No-Redist on mpi4py: a uniform Ω from Philox, two DGEMMs and a Reduce-Scatter.

It reads a value of r from each line of standard input, and answers with a line when C is done.
"""

import sys
import time

import numpy as np
from mpi4py import MPI

world = MPI.COMM_WORLD
stored = np.load(sys.argv[1], mmap_mode="r")
n = len(stored)
rows = slice(n * world.rank // world.size, n * (world.rank + 1) // world.size)
A = np.array(stored[rows])


def no_redist(r):
    omega = np.random.Generator(np.random.Philox(0)).random((n, r))
    B = A @ omega
    counts = [r * len(part) for part in np.array_split(range(r), world.size)]
    C = np.empty(counts[world.rank])
    world.Reduce_scatter(omega[rows].T @ B, C, counts)
    return B, C


while True:
    r = np.array([int(sys.stdin.readline() or 0) if world.rank == 0 else 0])
    request = world.Ibcast(r)
    # A blocking call would spin, and take a core from whatever is being timed meanwhile.
    while not request.Test():
        time.sleep(0.005)
    if r[0] == 0:
        break
    no_redist(int(r[0]))
    world.Barrier()
    if world.rank == 0:
        print("done", flush=True)
