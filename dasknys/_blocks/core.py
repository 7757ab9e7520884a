"""The core C⁺: which eigenvalues of C to trust, and how to estimate the error that remains."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dasknys._blocks import arrays
from dasknys._blocks.arrays import Block

DOUBLE = np.dtype(np.float64)


@dataclass(frozen=True)
class Truncation:
    """A user's overrides. None leaves a choice to `select`."""

    rank: int | None = None
    rtol: float | None = None
    indefinite: bool | None = None


class Spectrum(NamedTuple):
    """What the client learns of the core."""

    # The signs of the eigenvalues kept: A ≈ F diag(signs) Fᵀ with F = B @ weights.
    signs: np.ndarray
    indefinite: bool
    # Whether eigenvalues were dropped as noise, so that more columns of Ω would not help.
    saturated: bool


class Core(NamedTuple):
    weights: Block
    spectrum: Spectrum


def select(values: np.ndarray, n: int, eps: float, rule: Truncation) -> tuple[np.ndarray, Spectrum]:
    """The positions of the eigenvalues to keep, largest in magnitude first."""
    r = len(values)
    order = np.argsort(-abs(values), kind="stable")
    values = values[order]
    sizes, negative = abs(values), max(0.0, -values.min())
    share = max(1, 2 * r // 3)
    indefinite = rule.indefinite
    if indefinite is None:
        # Noise in A gives a flat bulk of small eigenvalues of both signs. A negative one is real
        # if it is large, or if it stands out from that bulk and from float32 rounding.
        stands_out = negative > max(1e-6 * sizes[0], 10 * sizes[min(share, r - 1)])
        indefinite = bool(negative > 1e-3 * sizes[0] or stands_out)

    if rule.rtol is not None:
        floor = rule.rtol * sizes[0]
    elif indefinite:
        floor = 4 * eps * sizes[0]
    else:
        # The eigensolver's own rounding is a few eps of float64.
        floor = max(eps * sizes[0], 3 * np.finfo(DOUBLE).eps * sizes[0], 2 * negative)
    kept = np.flatnonzero((sizes if indefinite else values) > floor)
    saturated = len(kept) < r
    if rule.rank is not None:
        kept = kept[: rule.rank]
    elif indefinite and rule.rtol is None:
        # Small eigenvalues of an indefinite core arise by cancellation, and inverting them can be
        # worse than returning zero. That cannot happen once Ω has caught the whole range of A.
        caught = r == n or (0 < len(kept) < r - 1 and sizes[kept[-1]] > 100 * floor)
        kept = kept if caught else kept[:share]
    return order[kept], Spectrum(np.sign(values[kept]), indefinite, saturated)


def decompose(C: Block, n: int, eps: float, rule: Truncation) -> Core:
    xp = arrays.namespace(C)
    values, vectors = xp.linalg.eigh(arrays.cast(C, DOUBLE))
    values = arrays.to_host(values)
    kept, spectrum = select(values, n, eps, rule)
    if not len(kept):
        # One column of zeros spares every later step a case for empty arrays.
        return Core(arrays.zeros((C.shape[0], 1), DOUBLE, C), spectrum)
    columns = xp.take(vectors, arrays.to_device(kept, C), axis=1)
    return Core(columns * arrays.to_device(abs(values[kept]) ** -0.5, C), spectrum)


def signs_or_zero(spectrum: Spectrum) -> np.ndarray:
    """The signs that go with the columns of `weights`."""
    return spectrum.signs if len(spectrum.signs) else np.zeros(1)


def residual_probes(C: Block, core: Core, n: int, eps: float, rule: Truncation) -> Block:
    """A matrix G such that each column of BG is (A - Ã)ω, for an Ã that has not seen that ω.

    Then the mean squared norm of BG's columns estimates ‖A - Ã‖². The ω are the last columns of Ω.
    """
    xp, r, rank = arrays.namespace(C), C.shape[0], len(core.spectrum.signs)
    C = arrays.cast(C, DOUBLE)
    if rank == r == n:
        # Ω is invertible, so nothing is unseen and only rounding is left.
        return arrays.to_device(np.eye(r), C) - _apply_inverse(core, C)
    if rank == r and not core.spectrum.indefinite:
        # Leave each column out in turn (Epperly and Tropp, 2024).
        weights = core.weights / xp.max(abs(core.weights))
        return (weights @ weights.T) / xp.sum(weights * weights, axis=1)
    # Hold out no more columns than were redundant, or an exact result would look inexact.
    held = max(1, min(r - rank, max(8, r // 12), r // 2))
    seen = r - held
    identity = arrays.to_device(np.eye(held), C)
    if not seen:
        return identity
    alike = replace(rule, rank=rank, indefinite=core.spectrum.indefinite)
    smaller = decompose(C[:seen, :seen], n, eps, alike)
    return arrays.concatenate([-_apply_inverse(smaller, C[:seen, seen:]), identity])


def _apply_inverse(core: Core, x: Block) -> Block:
    signs = arrays.to_device(signs_or_zero(core.spectrum), x)
    return (core.weights * signs) @ (core.weights.T @ x)
