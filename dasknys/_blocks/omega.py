"""The random matrix Ω: one small value that yields any block of itself.

The stream is a stored format, because saved results hold a seed in place of Ω. It is specified in
docs/files.md and frozen by known-answer tests; `philox.py` and `omega.cu` both implement it.

Numba is imported on first use, so that a scheduler or a planner never pays for it.
"""

from dataclasses import dataclass

import numpy as np

from dasknys._blocks import allowance, arrays, cuda
from dasknys._blocks.arrays import Block

# A distribution's position here is the third word of its Philox counters.
DISTRIBUTIONS = ("rademacher", "gaussian", "uniform")
_ENTRIES_AT_A_TIME = 1 << 15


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
        width = max(1, -(-len(cols) // allowance.current().threads))

        def fill(left: int) -> None:
            self._fill(transposed[left : left + width], rows, cols[left : left + width])

        allowance.each(fill, range(0, len(cols), width))
        return arrays.to_device(transposed.T, like)

    def sign_codes(self, rows: range, cols: range) -> np.ndarray:
        """Rademacher Ω[rows, cols] in groups of five signs, as `signs.multiply` reads them."""
        from dasknys._blocks import signs

        codes = np.empty((-(-len(rows) // signs.STEP), len(cols)), np.uint64)
        # The encoder reads a whole last step, and one word past it.
        padded = range(rows.start, rows.stop + signs.STEP + 64)
        signs.encode(self._sign_words(padded, cols), rows.start % 256, codes)
        return codes

    def _sign_words(self, rows: range, cols: range) -> np.ndarray:
        from dasknys._blocks import philox

        first, end = rows.start // 256, -(-rows.stop // 256)
        words = np.empty((len(cols), 4 * (end - first)), np.uint64)
        philox.fill_words(*self._key_and_stream, np.uint64(first), np.uint64(cols.start), words)
        return words

    def _fill(self, out: np.ndarray, rows: range, cols: range) -> None:
        """Write the transpose of Ω[rows, cols]."""
        from dasknys._blocks import philox

        if self.distribution == "rademacher":
            octets = self._sign_words(rows, cols).astype("<u8", copy=False).view(np.uint8)
            bits = np.unpackbits(octets, axis=1, bitorder="little")
            np.multiply(bits[:, rows.start % 256 :][:, : len(rows)], 2, out=out)
            out -= 1
            return
        transform = philox.to_gaussian if self.distribution == "gaussian" else philox.to_uniform
        first, end = rows.start // 4, -(-rows.stop // 4)
        length = 4 * (end - first)
        width = max(1, _ENTRIES_AT_A_TIME // max(1, length))
        # Allocated once: under a Nanny's malloc settings, every new array costs page faults.
        words, values = np.empty((width, length), np.uint64), np.empty((width, length))
        for left in range(0, len(cols), width):
            count = min(width, len(cols) - left)
            start = np.uint64(first), np.uint64(cols[left])
            philox.fill_words(*self._key_and_stream, *start, words[:count])
            transform(words[:count], values[:count])
            out[left : left + count] = values[:count, rows.start % 4 :][:, : len(rows)]
