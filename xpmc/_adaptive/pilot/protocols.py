"""What a learner declares and returns, and what a method's whole pilot returns to the engine."""

from typing import ClassVar, Literal, NamedTuple, Protocol

from xpmc._backends import Record, Stream
from xpmc._designs.base import PointSet
from xpmc._results.explanation import Explanation
from xpmc._statistics.checks.sample import PilotBound
from xpmc._statistics.checks.unseen import Audit
from xpmc._statistics.checks.verdict import Checks
from ..survey import Survey
from .importance import WeightedSample
from .observer import Evaluator, Pilot
from .rounds import Round
from .sizes import FULL_PILOT
from .stages import Stage
from .state import AdaptedState


class Candidate(NamedTuple):
    stage: Stage
    trial: Round
    """A round under this stage, on other points than it was fitted to. For a control, the baseline less that."""
    pays: float
    """The share of the variance that may be left, if the stage is to be worth its arithmetic."""
    checks: Checks | None = None
    """What the learner knows against an estimate that uses the stage."""
    sample: WeightedSample | None = None
    """Of f, from a learner that searched for its mass. It joins the audit of every candidate."""


class Learner(Record):
    """Makes one kind of stage. It knows no other learner, and the policy decides when it gets a turn."""

    tag: ClassVar[str]
    """That of its stage."""
    kind: ClassVar[Literal["transform", "control"]]
    traceable: ClassVar[bool] = True
    """Whether the default may try it under a JAX trace, where `Backend.holds` is always False."""

    def least_budget(self, dimension: int) -> int:
        """The least `n`, after any probes, at which the default offers it a turn."""
        return FULL_PILOT.least_budget(dimension)

    def learn(self, pilot: Pilot, survey: Survey) -> Candidate | str:
        """A stage for the integrand as `pilot` shows it; or why it has none, in words for `Estimate.explain`."""
        raise NotImplementedError


class Outcome(NamedTuple):
    point_set: PointSet
    evaluations: int
    explanation: Explanation
    adapted: AdaptedState | None = None
    bound: PilotBound | None = None
    audit: Audit | None = None
    checks: Checks | None = None


class Learning(Protocol):
    """What a method does before its run, as a `Record` of settings."""

    @property
    def pilot_size(self) -> int:
        """The evaluations that the plan sets aside for it."""

    def run(self, evaluator: Evaluator, stream: Stream, point_set: PointSet, adapted: AdaptedState | None) -> Outcome:
        """`adapted` holds any stages of an earlier run."""
