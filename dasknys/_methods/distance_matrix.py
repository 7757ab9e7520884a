"""The dissimilarities of a table's samples, as a lazy Dask array that the other calls recognise."""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import dask.array as da
import numpy as np

from dasknys._blocks.arrays import Block
from dasknys._blocks.kernels.functions import Kernel
from dasknys._blocks.kernels.metrics import METRICS, MetricName
from dasknys._errors import choice, names_its_options, positive
from dasknys._inputs.matrices import matrix_of
from dasknys._inputs.matrix import MatrixLike
from dasknys._inputs.points import lazy_kernel, other_points
from dasknys._inputs.samples import require_samples

Metric: TypeAlias = MetricName | Callable[[Block, Block], Block]


@names_its_options
def distance_matrix(
    X: MatrixLike, metric: Metric = "euclidean", *, Y: MatrixLike | None = None, chunks: int = 2048
) -> da.Array:
    """The n x n matrix of dissimilarities between the rows of X, as a lazy Dask array.

    Use it in place of SciPy's `pdist` or scikit-bio's `beta_diversity` when the matrix is large.

    The other calls treat it as they do a `kernel_matrix`: they evaluate each pair once in a pass,
    and keep the values between passes only if that pays and they fit. X is read once now, to check
    that the metric is defined for every sample.

    Parameters
    ----------
    X : n samples of d features, dense or sparse, in any container. Sparse ones stay sparse.
    metric : SciPy's "braycurtis", "jaccard" (of presence), "hamming", "cityblock", "euclidean",
        "cosine" or "correlation". Or a function that takes two 2-D arrays of samples, and returns
        the value for every pair, as `cdist` does.
    Y : m other samples. The matrix is then n x m, with X's samples in its rows.
    chunks : the side of a block when the array itself is computed.

    Examples
    --------
    >>> import dasknys as dn
    >>> dn.distance_matrix([[6, 2, 0], [2, 2, 4]], "braycurtis").compute()
    array([[0. , 0.5],
           [0.5, 0. ]])
    """
    if hasattr(metric, "shape") or isinstance(metric, list):
        raise TypeError(
            "The second argument is the metric, a name or a function, and not more samples. "
            "For X against Y, pass them as distance_matrix(X, metric, Y=Y)."
        )
    if not callable(metric):
        choice("metric", metric, METRICS, ", or a function such as SciPy's canberra")
    elif getattr(metric, "__module__", None) == "scipy.spatial.distance":
        from scipy.spatial.distance import cdist

        # Those take two single samples, and cdist knows them by name.
        metric = metric if metric is cdist else partial(cdist, metric=metric.__name__)
    chunks, samples = positive("chunks", chunks), matrix_of(X, "X")
    others = None if Y is None else other_points(Y, samples)
    for table in filter(None, [samples, others]):
        require_samples(table, metric)
    dtype = np.result_type(samples.dtype, (others or samples).dtype)
    return lazy_kernel(Kernel(metric, dtype, is_metric=True), samples, others, chunks)
