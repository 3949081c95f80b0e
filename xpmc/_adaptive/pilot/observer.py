"""A learner's view of the integrand: rounds of points that the estimate will not use."""

import contextlib
import functools
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any, Protocol

from xpmc._backends import Array, Backend, Record, Static, Stream, compiled
from xpmc._backends.base import came_from_users_code
from xpmc._backends.trees import T
from xpmc._designs.nets import Nets, scramble
from xpmc._distributions.domains.open_axes import OpenAxes
from .rounds import Observation, Round, round_of
from .sizes import AUDIT_SAMPLES, SOONEST_STOP, SOONEST_WEIGHTED_STOP
from .stages import Points, Stage, Transform, unweighted
from .state import AdaptedState

FIRST_LOOK, LEARNERS, AUDIT = "first look", "learners", "audit"  # purposes, as `Estimate.explain` names them
_FRESH = 100  # a label of streams, beyond those of the nets
SHORT_RUN_PAYS, _SHORT_ROUND = 0.4, 2048  # in a short run a stage's arithmetic hardly shows, so it need only beat noise


class Evaluator(Protocol):
    """The user's problem, as the engine lends it to whatever learns."""

    be: Backend
    """For the learning itself: the host's, except under a trace. Only f is computed on the run's device."""
    compiles_each_shape: bool
    """Whether f costs far more at a new number of points than at a known one."""
    ratio: bool
    prefers_normal: bool
    traced: bool
    """Whether values are abstract, so that the host cannot steer."""
    halves_small_calls: bool
    """True at first. A net's halves have unlike means, which shows up an f that couples its points by a mean."""

    def __call__(self, points: Points) -> Observation: ...

    def use(self, axes: OpenAxes | None) -> None:
        """From now on, with these maps for the box's infinite axes."""


class PilotPlan(Record):
    """The sizes of a pilot, which are settled before f is called."""

    required: Static[bool] = True
    """Whether the user named the method. Each learner's stage is then used, with no veto and no contest."""
    rounds: Static[int]
    round_size: Static[int]
    pilot_budget: Static[int]
    """The most that the scan and the learners may take. The audit has a share of its own."""
    audit_size: Static[int]
    run_size: Static[int]
    """About how many points the run will have, for judging what they would miss."""
    sequential: Static[bool] = False
    rtol: Static[float] = 0.0
    """The error that is allowed, as a share of the mean; 0 if less error is always better."""
    leads: Array | None = None
    """(dimension, count), in the cube. Earlier points with unusual terms, which the first look must not overlook."""


class OverBudget(Exception):
    reason = "it ran out of evaluations"


class OutOfReach(Exception):
    """f failed at a point that a learner chose. The learner gives up, and the run goes on."""

    WHERE = "at a far point that it chose"

    @property
    def reason(self) -> str:
        fault = "was far too large" if self.__cause__ is None else f"raised an error, {type(self.__cause__).__name__},"
        return f"f {fault} {self.WHERE}"


def is_failure_of_f(be: Backend, error: Exception) -> bool:
    """Whether f or its distribution failed, and not xpmc or the device. xpmc's own exceptions steer the run."""
    if type(error).__module__.startswith("xpmc.") or be.is_device_failure(error):
        return False
    # An f that has run out of data fails at any point, far or not.
    if isinstance(error, StopIteration) or isinstance(error.__cause__, StopIteration):
        return False
    # Compiled code passes on an error from its callback only as text.
    is_from_callback = "callback" in str(error).lower()
    return came_from_users_code(error) or is_from_callback or isinstance(error, ArithmeticError | ValueError)


class Pilot:
    """Shows the integrand through the transforms chosen so far, and counts what that costs.

    Every round is one net of `size` points with a fresh shift. Sharing its scramble makes their errors comparable.
    """

    def __init__(self, evaluator: Evaluator, stream: Stream, dimension: int, plan: PilotPlan) -> None:
        self.be, self.dimension, self.rounds, self.size = evaluator.be, dimension, plan.rounds, plan.round_size
        self.audit_size, self.run_size = plan.audit_size, plan.run_size
        self.traced, self.required = evaluator.traced, plan.required
        """A stage is `required` if the user named its method. Its learner then does not judge whether it pays."""
        self.prefers_normal, self.compiles_each_shape = evaluator.prefers_normal, evaluator.compiles_each_shape
        self.budget, self.evaluations, self._stop = plan.pilot_budget, 0, plan.pilot_budget
        self._limit = plan.pilot_budget + AUDIT_SAMPLES * plan.audit_size
        self.sequential, self._rtol, self._leads = plan.sequential, plan.rtol, plan.leads
        self.spent: Counter[str] = Counter()
        self.least: Array | None = None
        """For each output, log₂ of a size that some round showed its mean term to exceed."""
        self.state = AdaptedState(dimension=dimension, stages=())
        self.parts = [1] * dimension
        """For each axis, how many equal parts a scan has cut it into. The terms jump between them."""
        self._evaluator, self._stream, self._is_numerator_alone = evaluator, stream, False
        self._net = _scrambled(self.be, stream, dimension, self.size)
        self._shifts = _shifts(self.be, stream.child(1), dimension, self.rounds)

    @property
    def spare(self) -> int:
        """The evaluations that are left of the last allowance. Asking for more raises `OverBudget`."""
        return self._stop - self.evaluations

    @property
    def enough(self) -> float:
        """The error that a tolerance allows, over the root mean square of the terms; 0 if there is none."""
        return self._rtol and self._rtol * float(self.baseline.least_mean_share())

    def least_run(self, is_weighted: bool = False) -> int:
        """About the fewest points that the run can have, as a tolerance may stop it at its first look."""
        soonest = SOONEST_WEIGHTED_STOP if is_weighted else SOONEST_STOP
        return min(self.run_size, soonest) if self.sequential else self.run_size

    def allow(self, count: int) -> None:
        self._stop = self.evaluations + count

    @contextlib.contextmanager
    def spending_on(self, purpose: str) -> Iterator[None]:
        """Count the evaluations within toward `purpose`, except those that an inner purpose claims."""
        unclaimed = self.evaluations - self.spent.total()
        try:
            yield
        finally:
            self.spent[purpose] += self.evaluations - self.spent.total() - unclaimed

    def for_audit(self, draw: Callable[[], T]) -> T | None:
        """What `draw` gives, or None if it fails. It spends the audit's own share first, and then the learners'."""
        before, stop, self._stop = self.evaluations, self._stop, self._limit
        try:
            with self.spending_on(AUDIT):
                return draw()
        except (OverBudget, OutOfReach):
            return None
        finally:
            refund = min(self.evaluations - before, self._limit - self.budget)
            self.budget, self._stop = self.budget + refund, stop + refund

    def pays(self, in_a_long_run: float) -> float:
        """A `Candidate.pays`. A stage's arithmetic matters more in a long run, which the size of the rounds shows."""
        return in_a_long_run if self.size > _SHORT_ROUND else SHORT_RUN_PAYS

    def net(self, index: Any) -> Points:
        """The points of round number `index`, which is less than `rounds`."""
        return Points(_shifted(self.be, self._net, self._shifts, self.be.counter(index), self.size))

    def other_net(self, index: Any, rows: int, purpose: int = 0) -> Points:
        """A net of any power of two of `rows`. Each `index` and `purpose` gives another."""
        stream = self._stream.child(3 + purpose, len(self.state.stages))
        return Points(_other_net(self.be, stream, self.be.counter(index), self.dimension, rows))

    def fresh_stream(self) -> Stream:
        """For independent points. It is another one after each call of f."""
        return self._stream.child(_FRESH, self.evaluations)

    def observe(self, points: Points) -> Observation:
        """The integrand at any points."""
        if points.values.shape[1] > self.spare:
            raise OverBudget
        self.evaluations += points.values.shape[1]
        seen = self._evaluator(_transformed(self.be, self.state, points, self.prefers_normal))
        return seen._replace(ratio=False) if self._is_numerator_alone else seen

    @contextlib.contextmanager
    def numerator_alone(self) -> Iterator[None]:
        """Within, the mass that a ratio's observations show is that of its numerator, and not of its denominator."""
        self._is_numerator_alone = True
        try:
            yield
        finally:
            self._is_numerator_alone = False

    def explore(self, points: Points) -> Observation:
        """`observe` for points further out than plain sampling goes, where a sound formula may raise an error.

        A real mistake in f shows again at plain points. So does any error under a trace, which no value can cause.
        """
        try:
            return self.observe(points)
        except Exception as error:
            if self.traced or not is_failure_of_f(self.be, error):
                raise
            raise OutOfReach from error

    def explore_scores(self, z: Array) -> Observation:
        return self.explore(unweighted(self.be, z))

    def round(self, net: Points, transform: Transform | None = None) -> Round:
        """The terms at a net, with `transform` on trial if one is given."""
        be, images = self.be, net
        if transform is not None:
            images = _on_trial(be, net, transform, self.prefers_normal)
        seen = round_of(be, (self.observe if transform is None else self.explore)(images), net, images)
        self.least = seen.least() if self.least is None else be.xp.maximum(self.least, seen.least())
        return seen

    @functools.cached_property
    def baseline(self) -> Round:
        """The first look: round 0, with no stage on trial. All learners share it."""
        net = self.net(0)
        if self._leads is not None and not self.state.stages:
            net = Points(self.be.xp.concat([net.values[:, : -self._leads.shape[1]], self._leads], axis=1))
        with self.spending_on(FIRST_LOOK):
            return self.round(net)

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
        if self.rounds > 1:  # a step may ask for rounds, and a loop must carry the same arrays throughout
            _ = self.baseline
        before, each = self.evaluations, 0

        def counted(carried: tuple[Array, Array, T]) -> tuple[Array, Array, T]:
            nonlocal each
            (i, self.least, inner), self.evaluations = carried, before
            inner = step(i, inner)
            each = self.evaluations - before
            return i + 1, self.least, inner

        least = self.least
        try:
            _, last, state = self.be.repeat(counted, (self.be.integers(start), least, state), stop - start)
            if before + each * (stop - start) > self._stop:
                raise OverBudget
        except OverBudget:  # nothing reads the loop, so it will never run
            self.least, self.evaluations = least, before
            raise
        self.least, self.evaluations = last, before + each * (stop - start)
        return state

    def keep(self, stage: Stage) -> None:
        """Add a stage to the stack, and start afresh on the integrand that it makes."""
        self.state = self.state._replace(stages=(stages := (*self.state.stages, stage)))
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
