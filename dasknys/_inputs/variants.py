"""Pair the columns of new samples with a fit's. Either side may have some that the other lacks."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dasknys._inputs.axes import Axis

# PLINK writes one of these for an allele that no sample has.
_UNKNOWN = "0", "."
# A name that more variants share, such as ".", says nothing of which is which.
_MOST_NAMESAKES = 16


class Pairing(NamedTuple):
    # For each of the fit's columns: where it is among the given ones, or -1; and whether the given
    # one counts the other allele.
    places: np.ndarray
    flips: np.ndarray
    # Those that have a namesake, but other alleles or no telling which of several it is.
    mismatched: np.ndarray


def paired(given: Axis, expected: Axis) -> Pairing:
    """Both have labels. Variants are paired by their alleles too."""
    ours, theirs = given.texts(), expected.texts()
    candidates: dict[str, list[int]] = defaultdict(list)
    for place, name in enumerate(ours):
        candidates[name].append(place)
    namesakes, are_in_order = [candidates.get(name, []) for name in theirs], ours == theirs
    have_alleles = given.alleles is not None and expected.alleles is not None
    own, wanted = (list(axis.alleles or ()) for axis in (given, expected))

    def matching(k: int, among: list[int]) -> list[tuple[int, bool]]:
        flips = [_is_flipped(own[place], wanted[k]) if have_alleles else False for place in among]
        return [(place, flip) for place, flip in zip(among, flips, strict=True) if flip is not None]

    places, flips = np.full(len(theirs), -1), np.zeros(len(theirs), bool)
    for k, others in enumerate(namesakes):
        # If all the names agree, their order settles those that repeat.
        found = matching(k, [k]) if are_in_order else []
        if not found and len(others) <= _MOST_NAMESAKES:
            found = matching(k, others)
        if len(found) == 1:
            places[k], flips[k] = found[0]
    # One given column cannot stand for two.
    uses = np.bincount(places + 1)
    places[uses[places + 1] > 1] = -1
    has_namesake = np.array(list(map(bool, namesakes)))
    return Pairing(places, flips & (places >= 0), has_namesake & (places < 0))


def _is_flipped(given: Sequence[str], expected: Sequence[str]) -> bool | None:
    """Return None if they are other alleles. The other strand's count as others."""
    if tuple(given) == tuple(expected):
        return False
    for is_flipped, order in ((False, given), (True, given[::-1])):
        pairs = zip(order, expected, strict=True)
        known = [
            a.upper() == b.upper() for a, b in pairs if a not in _UNKNOWN and b not in _UNKNOWN
        ]
        if known and all(known):
            return is_flipped
    return None
