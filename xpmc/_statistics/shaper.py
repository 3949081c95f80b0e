"""Give figures that were computed for flat, real outputs the shape and the type that f returned."""

import operator
from typing import Any

from xpmc._backends import Array, Backend
from .accumulator import Accumulator
from .checks.verdict import Check


class Shaper:
    """Folds a last axis of P real outputs back into the integrand's shape."""

    def __init__(self, be: Backend, accumulator: Accumulator) -> None:
        self.be, self.accumulator = be, accumulator

    def either(self, flat: Array, combine: Any) -> Array:
        if self.accumulator.complex:
            half = flat.shape[-1] // 2
            flat = combine(flat[..., :half], flat[..., half:])
        return self.be.xp.reshape(flat, (*flat.shape[:-1], *self.accumulator.shape))

    def check(self, failed: Array, *own: Array, shared: tuple[Array, ...] = (), worst: Any = None) -> Check:
        """`worst` picks between the figures of a complex output's two parts; by default the larger."""
        figures = [self.either(figure, worst or self.be.xp.maximum) for figure in own]
        return Check.of_outputs(self.either(failed, operator.or_), *figures, shared=shared)

    def value(self, flat: Array) -> Array:
        return self.either(flat, lambda real, imag: real + 1j * imag)

    def error(self, flat: Array) -> Array:
        return self.either(flat, self.be.xp.hypot)

    def covariance(self, cov: Array) -> Array:
        if self.accumulator.complex:
            half = cov.shape[0] // 2
            cov = (cov[:half, :half] + cov[half:, half:]) + 1j * (cov[half:, :half] - cov[:half, half:])
        return self.be.xp.reshape(cov, self.accumulator.shape * 2)
