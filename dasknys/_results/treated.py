"""What `pca` did to each column, and how to do the same to the columns of new samples."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from dasknys._blocks.arrays import Block
from dasknys._errors import warn
from dasknys._inputs.aligning import align
from dasknys._inputs.axes import Axis
from dasknys._inputs.matrix import Matrix
from dasknys._inputs.variants import Pairing, paired
from dasknys._results.projection import Replay

Missing = Literal["error", "mean", "least-squares"]
# With a smaller share of the fit's columns, the two were surely not meant to be paired.
_ALMOST_NONE = 0.02


@dataclass(frozen=True)
class TreatedColumns:
    """A value x becomes (clip(x - mean) - centre) weight / scale. `clip` is in scaled units."""

    mean: np.ndarray
    scale: np.ndarray
    # The number of values, and whether a mask kept the column.
    present: np.ndarray
    weight: np.ndarray
    centre: np.ndarray
    is_kept: np.ndarray
    clip: float | None

    @classmethod
    def of(cls, table: np.ndarray, clip: float | None) -> "TreatedColumns":
        """A table with no weights, clip or mask has only the first three columns."""
        mean, scale, present, *more = table.T
        weight, centre, is_kept = more or np.tile([[1.0], [0.0], [1.0]], len(table))
        return cls(mean, scale, present, weight, centre, is_kept > 0, clip)

    @property
    def is_used(self) -> np.ndarray:
        return (self.present > 0) & (self.weight > 0)


class Replayed(NamedTuple):
    # Each has a row for each column of the new samples.
    V: Block
    replay: Replay


def pairing_of(Y: Matrix, fitted: Axis, columns: TreatedColumns, *, may_lack: bool) -> Pairing:
    """Find each of the fit's columns in Y. Unless it `may_lack` some, all in use must be there."""
    n, given = len(columns.mean), Y.columns
    have_names = given.has_names and fitted.has_names and len(fitted.dims) < 2
    if have_names and (may_lack or not columns.is_kept.all()):
        pairing = paired(given, fitted)
        if may_lack or (pairing.places >= 0)[columns.is_used].all():
            _require_enough(pairing, columns, given, fitted)
            return pairing
    try:
        order = align(given, fitted, "Y", "X's columns", strict=True)
    except ValueError as error:
        remedy = " With missing='mean' or 'least-squares', absent columns count as missing."
        raise ValueError(f"{error}{remedy * have_names}") from None
    if Y.shape[1] != n:
        raise ValueError(
            f"Y has {Y.shape[1]:,} columns and X has {n:,}. Pass one sample in each row, with the "
            "same columns as X."
        )
    return Pairing(np.arange(n) if order is None else order, *np.zeros((2, n), bool))


def report(pairing: Pairing, columns: TreatedColumns, width: int) -> str:
    is_used, is_found = columns.is_kept, pairing.places >= 0
    used, other = np.sum(is_used & is_found), np.sum(is_used & pairing.mismatched)
    text = f"{used:,} of the fit's {is_used.sum():,} variants used"
    text += f", {np.sum(is_used & pairing.flips):,} flipped"
    text += f", {is_used.sum() - used:,} left out"
    text += f" ({other:,} of those for their alleles or a repeated name)" * bool(other)
    return text + f"; {width - used - other:,} of Y's ignored" * bool(width > used + other)


def replayed(
    columns: TreatedColumns,
    V: Block,
    pairing: Pairing,
    width: int,
    missing: Missing,
    samples: int,
) -> Replayed:
    """`samples` is how many the fit had."""
    is_used = columns.is_used
    taken = np.flatnonzero(is_used & (pairing.places >= 0))
    places, signs = pairing.places[taken], 1 - 2 * pairing.flips[taken]
    factors = np.where(is_used, columns.weight / columns.scale, 0)
    # The other allele's count is 2 - x, and 2 - x - mean is -(x - (2 - mean)).
    means = np.where(pairing.flips, 2 - columns.mean, columns.mean)[taken]
    # For least squares, a gap must add nothing to the sums.
    fills = {"error": np.nan, "mean": means, "least-squares": means + signs * columns.centre[taken]}
    table = np.zeros((width, 4))
    table[places] = np.column_stack(
        np.broadcast_arrays(
            means,
            signs * factors[taken],
            fills[missing],
            (columns.clip or 0) * columns.scale[taken],
        )
    )
    # A column that is ignored may have any loadings, since its weight is zero.
    index = np.minimum(np.arange(width), len(V) - 1)
    index[places] = taken
    loadings = V if np.array_equal(index, range(len(V))) else V[index]
    centred = taken if missing == "least-squares" else np.flatnonzero(is_used)
    usual = columns.present[is_used].sum() / samples
    replay = Replay(
        table=table,
        offsets=np.asarray(-(columns.centre * factors)[centred] @ V[centred])
        if columns.clip
        else 0.0,
        fills=missing != "error" or len(taken) < width,
        clips=columns.clip is not None,
        fits=missing == "least-squares",
        usual_values=usual if missing == "mean" else 0,
    )
    if len(taken) < replay.too_few_values:
        warn(replay.shrinkage(len(taken)))
        replay = replay._replace(usual_values=0)
    return Replayed(loadings, replay)


def _require_enough(pairing: Pairing, columns: TreatedColumns, given: Axis, fitted: Axis) -> None:
    found, wanted = np.sum(pairing.places[columns.is_used] >= 0), np.sum(columns.is_used)
    if found < _ALMOST_NONE * wanted:
        noun = "variants" if fitted.alleles else "columns"
        why = f"Y's are named like {given.texts()[0]!r}, and the fit's like {fitted.texts()[0]!r}"
        if (others := pairing.mismatched.sum()) > found:
            why = f"{others:,} more have the same name, but other alleles or a name that repeats"
        raise ValueError(
            f"Y has only {found:,} of the fit's {wanted:,} {noun} in common with it: {why}. "
            "Name them alike, or fit again on those that both have."
        )
    if pairing.flips.any() and (given.is_changed or fitted.is_changed):
        raise ValueError(
            "Y counts the other allele of some variants, and arithmetic has changed its counts or "
            "the fit's, so they cannot be flipped. Pass both as read_matrix gives them."
        )
