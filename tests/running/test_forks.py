"""A forked child has its parent's objects, and none of its threads."""

import subprocess
import sys

from tests.helpers import ROOT

SCRIPT = """
import multiprocessing
import numpy as np
import dasknys as dn
from tests.helpers import cluster

X = np.random.default_rng(0).normal(size=(60, 5))

def in_a_child(function):
    child = multiprocessing.get_context("fork").Process(target=function, daemon=True)
    child.start()
    child.join(40)
    assert child.exitcode == 0, child.exitcode

def calls():
    assert np.allclose(dn.pca(X, 5).scores.compute().var(axis=0).sum(), X.var(axis=0).sum())
    assert dn.nystrom(dn.kernel_matrix(X), 60).error < 1e-3

def beside_a_client():
    assert np.allclose(dn.svd(X, 1).s, np.linalg.norm(X, 2))
    try:
        dn.svd(X, 1, client=client)
    except dn.ClusterError as error:
        assert "forked" in str(error)
    else:
        raise AssertionError

calls()
in_a_child(calls)
with cluster(1, processes=False, protocol="tcp") as client:
    in_a_child(beside_a_client)
"""


def test_calls_in_a_forked_child():
    done = subprocess.run([sys.executable, "-c", SCRIPT], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
