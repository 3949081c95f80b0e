"""The two scales on which a domain takes points, and the conversions between them."""

from typing import Any, Literal

import numpy as np

from xpmc._backends import Array, Backend

Space = Literal["cube", "normal"]
"""Uniform numbers in (0, 1), or their normal scores. Floats below 1 end the cube's upper tail at 8.2σ (5.3σ in
float32); normal scores have no such end."""


def inside_unit(be: Backend, u: Array) -> Array:
    """`u` kept strictly between 0 and 1 after arithmetic that may round."""
    return be.clip(u, be.eps**2, 1 - be.eps / 2)


def kronecker_points(rows: int, dimension: int) -> Any:
    """Points of the cube that need no generator, and so are the same in every release."""
    return np.outer(np.arange(1, rows + 1), np.sqrt(2 + np.arange(dimension) * np.pi)) % 1


def convert(be: Backend, points: Array, source: Space, target: Space) -> Array:
    if source == target:
        return points
    return be.special("ndtri", points) if target == "normal" else inside_unit(be, be.special("ndtr", points))


def nearer_tail(be: Backend, z: Array) -> Array:
    """Φ(−|z|), the normal tail probability beyond each score, to full relative precision."""
    return be.clip(be.special("ndtr", -be.xp.abs(z)), be.tiny, 0.5)
