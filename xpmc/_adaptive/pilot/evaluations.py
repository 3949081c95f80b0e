"""A learner's view of the integrand: rounds of points that the estimate will not use."""

import functools
from collections.abc import Callable
from typing import Any, Protocol, TypeVar

from xpmc._backends.base import Backend, compiled
from xpmc._backends.streams import Stream
from xpmc._backends.trees import Array
from xpmc._designs.nets import Nets, scramble
from xpmc._distributions.domains.open_axes import OpenAxes
from ..policy.scoring import SHORT_RUN_PAYS, Candidate, Choice
from .rounds import Observation, Round, round_of
from .stages import Points, Transform, is_transform, is_weighted
from .state import AdaptedState

T = TypeVar("T")
MOST_SEARCHED_DIMENSIONS = 256
VERY_SPARSE = 1 / 48
"""A share of the points that carry the sum."""
_SHORT_ROUND = 2048
_BLIND_POINTS, _FEW_HITS = 2.5, 5


class Learner(Protocol):
    """Makes a `Transform` or a `Control`. One with settings is a `Record`, so that compiled code is keyed on them."""

    def learn(self, pilot: "Pilot") -> Candidate | None:
        """A stage for the integrand as `pilot` shows it, with its trial; or None if it has nothing to offer.

        It may branch on a value through `Backend.holds`, which is False under a trace, or `Backend.unless`.
        """


class Evaluator(Protocol):
    """The user's problem, as the engine lends it to whatever learns."""

    be: Backend
    """For the learning itself: the host's, except under a trace. Only f is computed on the run's device."""
    compiles_each_shape: bool
    """Whether f costs far more at a new number of points than at a known one."""
    ratio: bool
    prefers_normal: bool
    has_given_coefficients: bool
    traced: bool
    """Whether values are abstract, so that the host cannot steer."""

    def __call__(self, points: Points) -> Observation: ...

    def use(self, axes: OpenAxes | None) -> None:
        """From now on, with these maps for the box's infinite axes."""


class OverBudget(Exception):
    """A learner asked for more evaluations than the pilot has left, and so offers nothing."""


class OutOfReach(Exception):
    """f raised an error far out, so the run had better not go there. If f raises it everywhere, the run will show."""


class Pilot:
    """Shows the integrand through the transforms chosen so far, and counts what that costs.

    Every round is one net of `size` points with a fresh shift. Sharing its scramble makes their errors comparable.
    """

    def __init__(
        self, evaluator: Evaluator, stream: Stream, dimension: int, rounds: int, size: int, budget: int, required: bool
    ) -> None:
        self.be, self.dimension, self.rounds, self.size = evaluator.be, dimension, rounds, size
        self.traced, self.required = evaluator.traced, required
        """Whether the user asked for the stage, so that a learner should not judge if it is worth trying."""
        self.prefers_normal, self.has_given_coefficients = evaluator.prefers_normal, evaluator.has_given_coefficients
        self.compiles_each_shape = evaluator.compiles_each_shape
        self.budget, self.evaluations = budget, 0
        self.least: Array | None = None
        """For each output, log₂ of a size that some round showed its mean term to exceed."""
        self.state = AdaptedState(dimension=dimension, stages=(), evaluations=None)
        self.choice = Choice(self.be)
        self.previous: Round | None = None
        """The trial of the last stage. It costs nothing, and its `drawn` points hint at what is left to learn."""
        self._evaluator, self._stream = evaluator, stream
        self._net = _scrambled(self.be, stream, dimension, size)
        self._shifts = _shifts(self.be, stream.child(1), dimension, rounds)

    def pays(self, in_a_long_run: float) -> float:
        """A `Candidate.pays`. A stage's arithmetic counts for more in a long run, whose rounds are longer too."""
        return in_a_long_run if self.size > _SHORT_ROUND else SHORT_RUN_PAYS

    def net(self, index: Any) -> Points:
        """The points of round number `index`, which is less than `rounds`."""
        return Points(_shifted(self.be, self._net, self._shifts, self.be.counter(index), self.size))

    def other_net(self, index: Any, rows: int, purpose: int = 0) -> Points:
        """A net of any power of two of `rows`. Each `index` and `purpose` gives another."""
        stream = self._stream.child(3 + purpose, len(self.state.stages))
        return Points(_other_net(self.be, stream, self.be.counter(index), self.dimension, rows))

    def observe(self, points: Points) -> Observation:
        """The integrand at any points."""
        if self.evaluations + points.values.shape[1] > self.budget:
            raise OverBudget
        self.evaluations += points.values.shape[1]
        return self._evaluator(_transformed(self.be, self.state, points, self.prefers_normal))

    def explore(self, points: Points) -> Observation:
        """`observe` for points further out than plain sampling goes, where a sound formula may raise an error."""
        try:
            return self.observe(points)
        except (ArithmeticError, ValueError) as error:
            raise OutOfReach from error

    def explore_scores(self, z: Array) -> Observation:
        """At the normal scores `z`. A log weight of 0 keeps them from passing through the cube."""
        return self.explore(Points(z, "normal", log_weight=self.be.full(z.shape[1:], 0.0)))

    def round(self, net: Points, transform: Transform | None = None) -> Round:
        """The terms at a net, with `transform` on trial if one is given."""
        be, images = self.be, net
        if transform is not None:
            images = _on_trial(be, net, transform, self.prefers_normal)
        seen = round_of(be, self.observe(images), net, images, self._evaluator.ratio)
        self.least = seen.least() if self.least is None else be.xp.maximum(self.least, seen.least())
        return seen

    @functools.cached_property
    def baseline(self) -> Round:
        """Round 0, with no stage on trial. All learners share it."""
        return self.round(self.net(0))

    def second_sample(self) -> Round:
        """Other unweighted points than the baseline's, at its `images`: those of a trial, if one will serve."""
        spare = [trial for stage, trial, *_ in self.choice.candidates if is_transform(stage) and not is_weighted(stage)]
        return spare[-1] if spare else self.round(self.net(1))

    def is_blind(self) -> bool:
        """Whether f is a rare event, or so few of the baseline's points carry it that only a search can learn."""
        if self.required or self.previous is not None or self.dimension > MOST_SEARCHED_DIMENSIONS:
            return False
        share = self.baseline.share()
        if self.be.holds(self.baseline.fewest_hits() < _FEW_HITS):
            return True
        if not self.be.holds(share < VERY_SPARSE):
            return False
        return self.be.holds((share * self.size < _BLIND_POINTS) | self.baseline.is_mostly_zero())

    def lead(self) -> Array:
        """The best score of the candidates so far, or 1."""
        return self.choice.lead(self.baseline)

    def repeat(
        self,
        step: Callable[[Any, T], T],
        state: T,
        start: int,
        stop: int,
        until: Callable[[int, T], bool] | None = None,
    ) -> T:
        """`state = step(i, state)` for i from `start` to `stop`, or `until(i, state)`.

        Under a trace every step is taken, and `step` is compiled once.
        """
        if not self.traced:
            for index in range(start, stop):
                if until is not None and until(index, state):
                    break
                state = step(index, state)
            return state
        before, each, _ = self.evaluations, 0, self.baseline

        def counted(carried: tuple[Array, Array, T]) -> tuple[Array, Array, T]:
            nonlocal each
            (i, self.least, inner), self.evaluations = carried, before
            inner = step(i, inner)
            each = self.evaluations - before
            return i + 1, self.least, inner

        least = self.least
        try:
            _, last, state = self.be.repeat(counted, (self.be.integers(start), least, state), stop - start)
            if before + each * (stop - start) > self.budget:
                raise OverBudget
        except OverBudget:  # nothing reads the loop, so it will never run
            self.least, self.evaluations = least, before
            raise
        self.least, self.evaluations = last, before + each * (stop - start)
        return state

    def keep(self, candidate: Candidate) -> None:
        """Add a stage to the stack, and start afresh on the integrand that it makes."""
        stages = (*self.state.stages, candidate.stage)
        self.state, self.previous, self.choice = self.state._replace(stages=stages), candidate.trial, Choice(self.be)
        self._shifts = _shifts(self.be, self._stream.child(2, len(stages)), self.dimension, self.rounds)
        vars(self).pop("baseline", None)


@compiled
def _scrambled(be: Backend, stream: Stream, dimension: int, size: int) -> Nets:
    return scramble(be, stream.child(0), dimension, 1, size, size)


@compiled
def _other_net(be: Backend, stream: Stream, index: Any, dimension: int, size: int) -> Array:
    return scramble(be, stream.child(0, index), dimension, 1, size, size).points(be, size)


@compiled
def _shifts(be: Backend, stream: Stream, dimension: int, rounds: int) -> Array:
    return stream.words((dimension, 1, rounds))


@compiled
def _shifted(be: Backend, net: Nets, shifts: Array, index: Any, size: int) -> Array:
    shift = be.xp.take(shifts, be.xp.reshape(be.integers(index), (1,)), axis=2)
    return net._replace(coarse=net.coarse ^ shift).points(be, size)


@compiled
def _on_trial(be: Backend, net: Points, transform: Transform, prefers_normal: bool) -> Points:
    return net.copy(be).through(be, transform).for_domain(be, prefers_normal)


@compiled
def _transformed(be: Backend, state: AdaptedState, points: Points, prefers_normal: bool) -> Points:
    """As a copy, since transforms and the user's code may both overwrite them."""
    return state.transform(be, points.copy(be), prefers_normal)
