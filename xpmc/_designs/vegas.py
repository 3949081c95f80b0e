"""Sobol points through a map that pilot points chose. The map is frozen first, so the estimate is unbiased."""

import math
from dataclasses import dataclass, replace
from typing import Self

from .. import _checks
from .._backends.base import Backend
from .._backends.streams import Stream
from .._backends.trees import Array
from .._distributions.base import Distribution
from .._distributions.warp import Adapted
from .._statistics.conclusion import Audit
from .base import Block, Design, Evaluate, Method, Request, floor_power_of_two
from .directions import MAX_DIMENSION
from .lessons import Pilot, best_lesson, warp_lesson
from .plain import Plain
from .rotation import reflect
from .sobol import Sobol, SobolDesign, net_layout

MAX_ADAPTED_DIMENSION = 1024
_ROUND_NUMBERS = 2**20  # a round is held in memory
_AMPLE_NUMBERS = 2**17  # larger rounds teach little more, and their time shows
_LARGEST_ROUND, _SEQUENTIAL_PILOT = 2**14, 6 * 2**11
_LEAST_AUTO_ROUND = 256


@dataclass(frozen=True, kw_only=True)
class Vegas(Method):
    """Settings for a separable importance map, after Lepage's VEGAS, under scrambled Sobol points.

    Parameters
    ----------
    bins : int, optional
        Pieces of the map on each axis, a power of two. By default it grows with the pilot, up to 64.
    rounds : int
        How many times the map is refined.
    pilot : float
        About the largest share of `n` that learning may take.
    defensive : float
        The share of the original density that each axis keeps, so that no region is given up.
    replicates : int, optional
        As for `Sobol`.
    """

    bins: int | None = None
    rounds: int = 6
    pilot: float = 0.1875
    defensive: float = 0.02
    replicates: int | None = None
    _name = "vegas"

    def __post_init__(self) -> None:
        for name, least in (("bins", 2), ("rounds", 1), ("replicates", 2)):
            if getattr(self, name) is not None or name == "rounds":
                object.__setattr__(self, name, _checks.whole_number(name, getattr(self, name), least))
        if self.bins is not None and (self.bins > 256 or self.bins != floor_power_of_two(self.bins)):
            raise ValueError(f"bins must be a power of two from 2 to 256, not {self.bins}")
        for name in ("pilot", "defensive"):
            object.__setattr__(self, name, _checks.positive_number(name, getattr(self, name)))
            if getattr(self, name) >= 1:
                raise ValueError(f"{name} is a share, so it must be below 1, not {getattr(self, name)}")

    def _round_size(self, request: Request) -> int:
        budget = int(request.budget * self.pilot * 1.15)  # other pilots must not halve the rounds of a round n
        budget = min(budget, _SEQUENTIAL_PILOT) if request.sequential else budget
        dimension = request.dimension or 1
        ample = min(max(_AMPLE_NUMBERS // dimension, 32 * dimension), _LARGEST_ROUND)
        return floor_power_of_two(min(budget // self.rounds, ample, _ROUND_NUMBERS // request.width))

    def _plan(self, request: Request) -> Design:
        if (dimension := request.dimension or 1) > MAX_ADAPTED_DIMENSION:
            raise ValueError(
                f"method='vegas' adapts up to {MAX_ADAPTED_DIMENSION:,} dimensions, "
                f"not {request.dimension:,}; use 'auto'"
            )
        rounds, size = self.rounds, self._round_size(request)
        if size < 32:
            return Sobol(self.replicates)._plan(request)
        # Longer replicates are more accurate. Only a long run, where that saves real time, trades its
        # error bar's steadiness for them; a tolerance needs that steadiness to stop well.
        least = 7 if request.budget - rounds * size >= 2**19 and not request.sequential else 11
        return VegasDesign(
            name=self._name,
            **net_layout(replace(request, budget=request.budget - rounds * size), self.replicates, self._name, least),
            pilot=rounds * size,
            rounds=rounds,
            bins=self.bins or max(floor_power_of_two(min(math.isqrt(size), size // (2 * dimension), 64)), 4),
            defensive=self.defensive,
            ratio=request.ratio,
        )

    def _fixed(self) -> Method:
        return Sobol(self.replicates)


@dataclass(frozen=True)
class Auto(Vegas):
    """Sobol points, with whichever aid did best in the pilot."""

    _name = "auto"

    def _plan(self, request: Request) -> Design:
        dimension = request.dimension
        if dimension is None or dimension > MAX_DIMENSION or request.budget < 32 or request.budget > 2**47:
            return Plain()._plan(request)
        size = self._round_size(request)
        if size < max(_LEAST_AUTO_ROUND, 4 * dimension) or dimension > MAX_ADAPTED_DIMENSION:
            return Sobol()._plan(request)
        return super()._plan(request)


class VegasDesign(SobolDesign):
    _static = (*SobolDesign._static, "rounds", "bins", "defensive", "ratio")
    rounds: int
    bins: int
    defensive: float
    ratio: bool
    first_look = 8192  # a singularity shows only within one bin, which must hold enough points

    def learn(self, be: Backend, stream: Stream, evaluate: Evaluate) -> Self:
        pilot = Pilot(be, stream, evaluate, self.dimension, self.rounds, self.pilot // self.rounds, self.ratio)
        teach = best_lesson if self.name == "auto" else warp_lesson
        return self._replace(learned=teach(pilot, self.bins, self.defensive))

    def prepare(self, be: Backend, stream: Stream, largest: int) -> Self:
        design, lesson = super().prepare(be, stream, largest), self.learned
        if be.surely(~lesson.adapted):
            return design
        return design._replace(learned=lesson._replace(warp=lesson.warp.tabulated(be)))

    def _piece(self, be: Backend, points: Array, steps: int, seek_jump: bool) -> Block:
        block, lesson = super()._piece(be, points, steps, seek_jump), self.learned
        u, jacobian = points, None
        if lesson.mirror is not None:
            unused = be.xp.all(lesson.mirror == 0)
            u = be.unless(
                unused, lambda: be.xp.where(unused, u, reflect(be, lesson.mirror, be.special("ndtri", u))), lambda: u
            )
        if not be.surely(~lesson.adapted):
            u, jacobian = be.unless(
                ~lesson.adapted, lambda: lesson.warp.apply(be, u), lambda: (u, be.full(u.shape[1:], 1.0))
            )
        correction = None
        if lesson.surrogate is not None and not be.surely(unused := lesson.surrogate.noise == 0):
            correction = be.unless(unused, lambda: lesson.surrogate(be, u), lambda: be.full(u.shape[1:], 0.0))
            jacobian = be.full(u.shape[1:], 1.0) if jacobian is None else jacobian
        return block._replace(points=u.T, jacobian=jacobian, correction=correction, residual=lesson.residual)

    def coarsening(self, be: Backend) -> Array:
        return self.learned.warp.coarsening(be)

    def under(self, pilot: Design) -> Design:
        return self._replace(**{k: v for k, v in pilot.__dict__.items() if k not in ("name", "learned")})

    def audit(self) -> Audit:
        surrogate = self.learned.surrogate
        return Audit(self.learned.least, self.pilot // self.rounds, None if surrogate is None else surrogate.noise)

    def outcome(self) -> tuple[str, Array | None]:
        return self.name, self.learned.adapted if self.name == "auto" else None

    def as_proposal(self, be: Backend, source: Distribution) -> Distribution | None:
        return None if be.surely(~self.learned.adapted) else Adapted(source, self.learned.warp)
