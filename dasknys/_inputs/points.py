"""Checks of the points of a kernel."""

import math

import dask

from dasknys._blocks import arrays
from dasknys._blocks.arrays import Block
from dasknys._inputs import labels
from dasknys._inputs.matrix import Matrix, MatrixLike
from dasknys._running import launch


def other_points(Y: MatrixLike, X: Matrix) -> Matrix:
    others = Matrix(Y, "Y")
    if others.shape[1] != X.shape[1]:
        raise ValueError(
            f"Y has {others.shape[1]:,} features and X has {X.shape[1]:,}. Pass one point in "
            "each row, with the same columns as X."
        )
    labels.require_same("Y", others.column_labels, X.column_labels, "X's columns")
    if not others.is_dask:
        finite_norm(others, "Y")
    return others


def finite_norm(points: Matrix, name: str) -> float:
    if points.is_dask:
        client = launch.find_client(None, points.futures)
        blocks = points.array.to_delayed().ravel()
        norms = [dask.delayed(_block_norm)(block, name) for block in blocks]
        norm = math.hypot(*dask.compute(*norms, scheduler=client))
    else:
        norm = _block_norm(points.array, name)
    if not math.isfinite(norm):
        raise ValueError(f"{name} holds NaN or infinity. Drop those points or replace the values.")
    return norm


def _block_norm(block: Block, name: str) -> float:
    block = arrays.plain(block, name)
    return arrays.norm(block.data[:, None] if arrays.is_sparse(block) else block)
