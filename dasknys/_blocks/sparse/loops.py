"""The compiled loops over a compressed matrix, whose lines are its rows (CSR) or columns (CSC).

`lines` is (starts, stops, indices, values, low). A loop takes those entries whose index, less
`low`, is a row of `indexed`; `lined` has a row for each line. A row of either is one vector.
Positions are unsigned, which spares each look-up the test for a negative one.
"""

from typing import Any

import numpy as np

from dasknys._blocks.simd.jit import compiled_on_demand
from dasknys._blocks.simd.registers import VECTOR_BYTES, filled, load, store


@compiled_on_demand
def find(starts: Any, indices: Any, wanted: int, out: Any) -> None:
    """Where the entries of each line reach the index `wanted`, if they are sorted."""
    for line in range(len(out)):
        start, stop = np.intp(starts[line]), np.intp(starts[line + 1])
        while start < stop:
            middle = (start + stop) >> 1
            if indices[np.uintp(middle)] < wanted:
                start = middle + 1
            else:
                stop = middle
        out[line] = start


@compiled_on_demand
def gather(lines: Any, indexed: Any, lined: Any) -> None:
    """lined[line] = Σ value * indexed[index]. A line's sums stay in registers."""
    starts, stops, indices, values, low = lines
    source, target = np.intp(indexed.ctypes.data), np.intp(lined.ctypes.data)
    for line in range(len(lined)):
        total = filled(indexed.dtype.type(0))
        for k in range(np.uintp(starts[line]), np.uintp(stops[line])):
            index = np.intp(indices[k]) - low
            if np.uintp(index) < np.uintp(len(indexed)):
                value = filled(indexed.dtype.type(values[k]))
                total = total + value * load(indexed, source + index * VECTOR_BYTES)
        store(target + line * VECTOR_BYTES, total)


@compiled_on_demand
def scatter(lines: Any, indexed: Any, lined: Any) -> None:
    """indexed[index] += value * lined[line]."""
    starts, stops, indices, values, low = lines
    source, target = np.intp(lined.ctypes.data), np.intp(indexed.ctypes.data)
    for line in range(len(lined)):
        vector = load(lined, source + line * VECTOR_BYTES)
        for k in range(np.uintp(starts[line]), np.uintp(stops[line])):
            index = np.intp(indices[k]) - low
            if np.uintp(index) < np.uintp(len(indexed)):
                at = target + index * VECTOR_BYTES
                store(at, load(indexed, at) + filled(indexed.dtype.type(values[k])) * vector)


@compiled_on_demand
def gather_one(lines: Any, indexed: Any, lined: Any) -> None:
    """For a single column, which would leave a vector nearly empty."""
    starts, stops, indices, values, low = lines
    for line in range(len(lined)):
        total = indexed.dtype.type(0)
        for k in range(np.uintp(starts[line]), np.uintp(stops[line])):
            index = np.uintp(np.intp(indices[k]) - low)
            if index < np.uintp(len(indexed)):
                total += indexed.dtype.type(values[k]) * indexed[index, 0]
        lined[line, 0] = total


@compiled_on_demand
def scatter_one(lines: Any, indexed: Any, lined: Any) -> None:
    starts, stops, indices, values, low = lines
    for line in range(len(lined)):
        own = lined[line, 0]
        for k in range(np.uintp(starts[line]), np.uintp(stops[line])):
            index = np.uintp(np.intp(indices[k]) - low)
            if index < np.uintp(len(indexed)):
                indexed[index, 0] += indexed.dtype.type(values[k]) * own


@compiled_on_demand
def add_pairs(starts: Any, indices: Any, values: Any, factor: float, half: Any) -> None:
    """Add the products of each line's entries once, so that `half + half.T` gains their Gram."""
    for line in range(len(starts) - 1):
        stop = np.uintp(starts[line + 1])
        for k in range(np.uintp(starts[line]), stop):
            value, row = values[k] * factor, half[np.uintp(indices[k])]
            row[np.uintp(indices[k])] += value * value / 2
            for other in range(k + np.uintp(1), stop):
                row[np.uintp(indices[other])] += value * (values[other] * factor)
