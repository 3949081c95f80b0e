"""All that the engine and a report know of each other."""

from typing import Any, NamedTuple, Protocol, Self

from xpmc._backends import Array, Backend, Stream
from xpmc._designs.base import Block
from xpmc._distributions.base import Distribution
from xpmc._results.estimate import Estimate
from xpmc._statistics.accumulator import Accumulator
from xpmc._statistics.readout import Estimand
from xpmc._statistics.summary import Summary
from xpmc._statistics.tally import Tally
from ..evaluation.terms import Values


class Rows(NamedTuple):
    """A block's terms before any learned control, and what a `Report` needs to know about their rows."""

    values: Values
    columns: Array
    shift: Array | None
    is_complex: bool
    jacobian: Array | None
    block: Block


class Report(Protocol):
    """Something other than the mean of f, which is read from points that are sorted into bins.

    The usual pipeline runs on a *guide*: an integrand whose mean is hard to estimate for the same reasons. The
    learners adapt to that, and the checks judge it.
    """

    name: str
    """As the user knows it."""
    normalizes: bool
    """Whether it divides by the total weight itself, so that the guide is no ratio."""

    @property
    def width(self) -> int:
        """How many outputs the guide may have for each of f's."""

    def identity(self) -> tuple[Any, ...]:
        """What a call must share with a checkpoint to resume it."""

    def bound(self, be: Backend) -> Self: ...

    def plan_pilot(self, source: Distribution, budget: int, sequential: bool) -> "ReportPlan | None":
        """None if it needs no evaluations of its own before the run."""

    def store(self) -> dict[str, Any] | None:
        """What its pilot found, as arrays and plain values for a checkpoint."""

    def restored(self, stored: dict[str, Any] | None) -> Self: ...

    def guide(self, be: Backend, values: Values, log: bool) -> Values: ...

    def summarize(self, be: Backend, rows: Rows) -> Summary | Tally: ...

    def conclude(
        self, be: Backend, guide: Estimate, accumulator: Accumulator, estimand: Estimand, rows: Array, cov: bool
    ) -> Estimate: ...


class ReportPlan(Protocol):
    """A `Record` of settings for a report's own part of the pilot."""

    @property
    def total(self) -> int:
        """The evaluations to set aside."""

    def run(self, report: Any, engine: "Engine") -> tuple[Report, int]:
        """The report with what it found, and how much of `total` it left unspent. It calls `engine.learn` once."""


class Engine(Protocol):
    """What a report may ask for before the first block. f is always seen through the guide of the given `report`."""

    def stream(self, index: int) -> Stream:
        """Independent random numbers for each `index`."""

    def evaluator(self, report: Report) -> Any:
        """A `JobEvaluator`."""

    def learn(self, report: Report) -> None:
        """Let the method learn its stages, if it is one that learns."""

    def learn_again(self, report: Report, stream: Stream) -> bool:
        """Whether new stages took the place of the first. They do if the budget allows, and they pass their checks."""
