"""The random matrix Ω: one small value that yields any block of itself.

The stream is a stored format, because saved results hold a seed in place of Ω. It is specified in
docs/files.md and frozen by known-answer tests; `philox.py` and `omega.cu` both implement it.

Numba is imported on first use, so that a scheduler or a planner never pays for it.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dasknys._blocks import arrays, cores, cuda
from dasknys._blocks.arrays import Block

# A distribution's position here is the third word of its Philox counters.
DISTRIBUTIONS = ("rademacher", "gaussian", "uniform")
_ENTRIES_PER_PIECE = 1 << 15


@dataclass(frozen=True)
class Omega:
    seed: int
    distribution: str

    @property
    def _key_and_stream(self) -> tuple[np.uint64, ...]:
        words = self.seed % 2**64, self.seed >> 64, DISTRIBUTIONS.index(self.distribution)
        return tuple(np.uint64(word) for word in words)

    def block(self, rows: range, cols: range, dtype: np.dtype, like: Block = None) -> Block:
        """Ω[rows, cols], on the device that holds `like`."""
        if arrays.is_cupy(like):
            return cuda.generate(self._key_and_stream, rows, cols, dtype)
        transposed = np.empty((len(cols), len(rows)), dtype)
        width = max(1, _ENTRIES_PER_PIECE // max(1, len(rows)))

        def fill(left: int) -> None:
            transposed[left : left + width] = self._columns(rows, cols[left : left + width])

        cores.each(fill, range(0, len(cols), width))
        return arrays.to_device(transposed.T, like)

    def sign_codes(self, rows: range, cols: range) -> np.ndarray:
        """Rademacher Ω[rows, cols] in groups of five signs, as `signs.multiply` reads them."""
        from dasknys._blocks import signs

        codes = np.empty((-(-len(rows) // signs.STEP), len(cols), signs.TABLES), np.uint16)
        # The encoder reads a whole last step, and one word past it.
        padded = range(rows.start, rows.stop + signs.STEP + 64)
        signs.encode(self._words(padded, cols, 256), rows.start % 256, codes)
        return codes

    def _words(self, rows: range, cols: range, rows_per_counter: int) -> np.ndarray:
        from dasknys._blocks import philox

        first, end = rows.start // rows_per_counter, -(-rows.stop // rows_per_counter)
        words = np.empty((len(cols), 4 * (end - first)), np.uint64)
        philox.fill_words(*self._key_and_stream, np.uint64(first), np.uint64(cols.start), words)
        return words

    def _columns(self, rows: range, cols: range) -> Any:
        from dasknys._blocks import philox

        if self.distribution == "rademacher":
            octets = self._words(rows, cols, 256).astype("<u8", copy=False).view(np.uint8)
            bits = np.unpackbits(octets, axis=1, bitorder="little").view(np.int8)
            return 2 * bits[:, rows.start % 256 :][:, : len(rows)] - 1
        words = self._words(rows, cols, 4)
        values = np.empty(words.shape)
        transform = philox.to_gaussian if self.distribution == "gaussian" else philox.to_uniform
        transform(words, values)
        return values[:, rows.start % 4 :][:, : len(rows)]
