"""Open a saved result."""

import os

from distributed import Client

from dasknys._blocks.core import Truncation
from dasknys._blocks.omega import Omega
from dasknys._errors import names_its_options
from dasknys._graphs.packed import Round
from dasknys._methods.distribute import hold
from dasknys._results import store
from dasknys._results.approximation import NystromApproximation
from dasknys._results.factors import Factors
from dasknys._results.report import from_saved
from dasknys._results.sketch import Sketch
from dasknys._running import launch


@names_its_options
def load(
    path: str | os.PathLike[str], *, client: Client | None = None
) -> NystromApproximation | Sketch:
    """The `Sketch` or `NystromApproximation` that `save` wrote, read into the workers' memory.

    Use it to go on with a result later, or on another cluster, without A.

    Examples
    --------
    >>> import dasknys as dn
    >>> import numpy as np
    >>> dn.nystrom(np.diag([3.0, 2.0, 1.0]), 3).save("result.zarr")
    >>> dn.load("result.zarr").eigh(2)[0].round(6)
    array([3., 2.])
    """
    description, matrices = store.read(path)
    client, side = launch.find_client(client), description["side"]
    omega = Omega(
        description["seed"], description["distribution"], tuple(description.get("stacks", ()))
    )
    report = from_saved(description["report"])

    tall = matrices["B"].T if side == "left" else matrices["B"]
    B = hold(tall, None, client)
    if description["kind"] == "sketch":
        return Sketch(B, omega, report, side, frozenset())

    C = hold(matrices["C"], None, client)
    rounds = [(Round(range(description["r"]), None), C)]
    factors = Factors(B, rounds, omega, Truncation(**description["truncation"]))
    return NystromApproximation(factors, report, frozenset())
