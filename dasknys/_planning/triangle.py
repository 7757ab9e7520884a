"""The part of a symmetric C that No-Redist computes and reduces."""

import math
from dataclasses import dataclass

# Rows that are kept whole, to be compared with the columns that mirror them.
STRIP = 4


@dataclass(frozen=True)
class Triangle:
    """The rows `rows` of Cᵀ up to the diagonal, packed one after another. The strip is whole."""

    rows: range
    strip: int

    @property
    def whole_rows(self) -> range:
        return range(self.rows.start, max(self.rows.start, min(self.strip, self.rows.stop)))

    def length(self, row: int) -> int:
        return self.rows.stop if row < self.strip else row + 1

    @property
    def size(self) -> int:
        whole = self.whole_rows
        below = math.comb(self.rows.stop + 1, 2) - math.comb(whole.stop + 1, 2)
        return len(whole) * self.rows.stop + below
