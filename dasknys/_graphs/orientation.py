"""The rule that fixes a vector's sign: its largest entry is positive.

Where several are within a thousandth of the largest, the first decides. Symmetric data give exact
ties, which rounding would otherwise break differently on each layout.
"""

from collections.abc import Sequence

import numpy as np

from dasknys._blocks import arrays
from dasknys._graphs.peers import Peers
from dasknys._graphs.tiles import Tile
from dasknys._graphs.trees import all_reduce

_NEARLY = 0.999


def signs_of(peers: Peers, tiles: Sequence[Tile], width: int) -> np.ndarray:
    """What to multiply each column of a matrix in row blocks by. The same on every member."""
    peaks = np.zeros(width)
    for _, block in tiles:
        xp = arrays.namespace(block)
        for extreme in (xp.max(block, axis=0), xp.min(block, axis=0)):
            peaks = np.maximum(peaks, abs(arrays.to_host(extreme)))
    peaks = all_reduce(peers, peaks, np.maximum)

    # Twice the row of the deciding entry, plus one if it is negative.
    firsts = np.full(width, np.iinfo(np.int64).max - 1)
    for box, block in tiles:
        xp = arrays.namespace(block)
        least = arrays.to_device(_NEARLY * peaks, block)
        for negative, deciding in enumerate([block >= least, block <= -least]):
            rows, cols = map(arrays.to_host, xp.nonzero(deciding))
            np.minimum.at(firsts, cols, 2 * (box.rows.start + rows) + negative)
    return 1.0 - 2 * (all_reduce(peers, firsts, np.minimum) % 2)


def orient(peers: Peers, tiles: Sequence[Tile], width: int) -> np.ndarray:
    """Apply the rule in place, to blocks that the caller has just made. Returns the signs."""
    signs = signs_of(peers, tiles, width)
    for _, block in tiles:
        block *= arrays.to_device(signs.astype(np.float32), block)
    return signs
