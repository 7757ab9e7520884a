"""The result of `solve`."""

from dataclasses import dataclass

from dasknys._blocks.arrays import Block


@dataclass(frozen=True)
class Solution:
    """The result of `solve`.

    Attributes
    ----------
    x : of the shape and kind of b, in float64.
    iterations : each was one pass over A, shared by all right-hand sides.
    residual : the largest ‖b - (A + mu I) x‖ / ‖b‖ of a right-hand side, computed afresh from x.
    converged : whether `residual` is at most `rtol`.
    """

    x: Block
    iterations: int
    residual: float
    converged: bool
