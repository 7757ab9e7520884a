"""Principal component analysis."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, get_args

import dask
import numpy as np
from distributed import Client

from dasknys._algorithms.components.analysis import Analysis, components
from dasknys._algorithms.components.column_stats import LINE_BYTES, Treatment
from dasknys._algorithms.decompositions.centred import Centring
from dasknys._algorithms.gang.iteration import iterate, runs_by_rank
from dasknys._algorithms.gang.linear_maps import TiledMap
from dasknys._blocks import arrays
from dasknys._errors import choice, names_its_options, positive
from dasknys._graphs.graph import ByRank, Graph
from dasknys._graphs.streaming import Pass
from dasknys._inputs.aligning import align, oriented
from dasknys._inputs.axes import from_zero
from dasknys._inputs.containers import contents
from dasknys._inputs.matrices import matrix_of
from dasknys._inputs.matrix import Matrix, MatrixLike, VectorsLike
from dasknys._methods.call import Call
from dasknys._methods.checkpoints import Folder, with_a_checkpoint
from dasknys._methods.decompose import Decomposing, Wanted, stage_of, with_account
from dasknys._planning import traffic
from dasknys._planning.route_choice import Method
from dasknys._results.components import PrincipalComponents
from dasknys._results.decompositions import Parts
from dasknys._running.runner import Runner


@names_its_options
@with_a_checkpoint
def pca(
    X: MatrixLike,
    k: int | float,
    *,
    scale: bool | Literal["binomial"] | VectorsLike = False,
    missing: Literal["error", "mean"] = "error",
    method: Method = "auto",
    tol: float | None = None,
    passes: int | None = None,
    seed: int | None = None,
    client: Client | None = None,
    progress: bool | None = None,
    checkpoint: Folder | None = None,
) -> PrincipalComponents:
    """The principal components of the samples in X's rows.

    Use it in place of scikit-learn's `PCA`, R's `prcomp` or scanpy's `pp.pca`. X is centred, scaled
    and filled as it is read: it is never copied, and a sparse one stays sparse.

    Parameters
    ----------
    X : an array of any kind, a DataFrame, a DataArray, an AnnData object, or from `read_matrix`.
    k : how many components. Or a share between 0 and 1, for the fewest that explain more than it.
    scale : True divides each column by its standard deviation (n - 1); "binomial" divides allele
        counts by sqrt(2p(1 - p)); an array divides by its entries. A constant column stays zero.
    missing : with "mean", NaN and masked entries count as their column's mean. A column with no
        value gets zero loadings and a mean of NaN.
    method, tol, passes, seed, client, progress, checkpoint : as for `svd`. `scale` or `missing`
        takes one of the passes.

    Examples
    --------
    >>> import dasknys as dn
    >>> result = dn.pca([[1, 10], [2, 30], [3, 20]], 0.7, scale=True)
    >>> result.explained.round(6), result.scores.compute().round(3).ravel()
    (array([0.75]), array([-1.414,  0.707,  0.707]))
    """
    call = Call("pca", matrix_of(X, "X", masked=True), client, progress)
    m, n = call.matrix.shape
    if m == 1:
        raise ValueError("X has only 1 sample, and so no variance. Put a sample in each row.")
    choice("method", method, get_args(Method))
    choice("missing", missing, ["error", "mean"])
    kind, scales = _checked_scale(scale, call.matrix)
    treatment = Treatment(scale=kind, fills=missing == "mean")
    if treatment.needs_a_pass and passes is not None and positive("passes", passes) < 3:
        raise ValueError("passes must be at least 3, since scale and missing take one of them.")
    wanted = Wanted(k=k, tol=tol, passes=passes, seed=seed, distribution="auto", method=method)
    task = Decomposing(call, wanted, Centring(columns=True), symmetric=False, takes_a_share=True)

    def work(runner: Runner) -> tuple[Parts, np.ndarray]:
        source, first = task.planned(
            runner, spare_passes=treatment.needs_a_pass, line_bytes=LINE_BYTES
        )
        choices = task.choices(first)
        attempts = [replace(task.settings(each), signed_by=None) for each in choices]
        analysis = Analysis(treatment=treatment, transposed=task.transposed, attempts=attempts)
        where, graph = first.where, Graph()
        runs = runs_by_rank(where.B if task.transposed else traffic.column_groups(where))
        own_scales = _sent(graph, scales, runs, list(where.work))
        over_X = Pass(graph, source, runner.saves)
        members = iterate(
            over_X, where, "pca", _member, analysis, own_scales, stage=stage_of(first)
        )

        answers = [graph.on_root(members, name) for name in ("account", "attempt")]
        answers += [graph.on_root(members, "columns", root=rank) for rank in runs]
        outcome = runner.run(graph, list(members.values()), answers)
        _, attempt, *tables = outcome.fetched
        columns = np.empty((n, 3))
        columns[_indices([run for own in runs.values() for run in own])] = np.vstack(tables)
        parts = task.parts(runner, choices[attempt], members, outcome)
        return parts, columns

    parts, columns = call.run(work)
    task.warn_unless_converged(parts.reached)
    result = PrincipalComponents(parts, columns, treatment)
    task.warn_unless_explained(result.explained)
    return result


def _member(A: TiledMap, analysis: Analysis, scales: np.ndarray | None) -> dict[str, Any]:
    decomposed, attempt, columns = components(A, analysis, scales)
    return with_account(A, decomposed, attempt) | {"columns": columns}


def _checked_scale(scale: Any, X: Matrix) -> tuple[Any, np.ndarray | None]:
    if isinstance(scale, bool | np.bool_):
        return "deviation" if scale else "none", None
    if np.isscalar(scale) or scale is None or getattr(scale, "ndim", 1) == 0:
        choice("scale", scale, ["binomial"], ", True, False or a number for each column")
        return scale, None
    given, origin = contents(oriented(scale, X.columns, 1), "scale")
    scales = np.asarray(
        arrays.to_host(arrays.plain(dask.compute(given, traverse=False)[0], "scale"))
    )
    if scales.shape not in [(X.shape[1],), (1, X.shape[1])] or scales.dtype.kind not in "iuf":
        raise ValueError(
            f"scale must have a number for each of X's {X.shape[1]:,} columns; got shape "
            f"{scales.shape} of {scales.dtype}."
        )
    own = origin.axis(scales.ndim - 1)
    if len(bad := np.flatnonzero(np.isinf(scales) | (scales < 0))):
        place = f"for column {bad[0]:,} {from_zero((own, bad[0]))}"
        raise ValueError(
            f"scale has a negative or an infinite entry, {place}. Pass positive numbers."
        )
    # What cannot be followed was as a rule computed from X itself.
    order = None if own.is_lost else align(own, X.columns, "scale", "X's columns", strict=True)
    return "given", scales.ravel().astype(float)[slice(None) if order is None else order]


def _sent(
    graph: Graph, scales: np.ndarray | None, runs: Mapping[int, Sequence[range]], ranks: list[int]
) -> ByRank | None:
    """To each member, those of its own columns."""
    if scales is None:
        return None
    own = {rank: scales[_indices(runs.get(rank, ()))] for rank in ranks}
    return ByRank({rank: graph.send("input", rank, own[rank]) for rank in ranks})


def _indices(runs: Sequence[range]) -> np.ndarray:
    return np.concatenate([np.arange(0), *(np.arange(run.start, run.stop) for run in runs)])
