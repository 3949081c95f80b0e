"""What a run has gathered so far: the summaries of its terms and weights, and anything that went wrong."""

from typing import Any

from xpmc._backends import Array, Backend, Record, Static, fusable
from .outliers import Outliers, merge_outliers
from .summary import Summary, merge_summaries
from .tally import Tally, merge_tallies


class Accumulator(Record):
    shape: Static[tuple[int, ...]]
    """The shape of the integrand's output."""
    complex: Static[bool]
    """Whether the P outputs are all the real parts and then all the imaginary parts."""
    coarse: Static[bool]
    """Whether the integrand returned float32 in a float64 run."""
    terms: Summary
    weights: Summary | None
    residuals: Summary | None
    """For a ratio under a map, |numerator − ratio · denominator|. It shows a heavy tail that the terms can hide."""
    binned: Summary | Tally | None = None
    """For a histogram or for quantiles. The `terms` then only guide the learners and the checks."""
    nonfinite: Array
    """How many points gave a term that was not finite."""
    example: Array
    """The first such point. Until it is located, only its place, as `nonfinite_rows` gives it."""
    faults: Array | None
    """From a rejection sampler: the excess over its log bound, and whether it accepted too few draws to go on."""
    outliers: Outliers | None = None
    """For a checkpoint's witnesses, and for a pilot that comes after these blocks."""
    kept: tuple[Any, ...] | None = None
    """With `keep=True`, the evaluations of each block."""
    failures: Summary | None = None
    """With `failed=`, of the points at which the model failed."""


@fusable
def nonfinite_rows(be: Backend, columns: Array, means: Array, steps: int, index: Any) -> tuple[Array, Array]:
    """The count of rows with a term that is not finite; and the integers `steps`, `index` and the first such row."""
    xp, last = be.xp, columns.shape[-1] - 1
    if be.surely(xp.isfinite(means)):
        return be.asarray(0.0), be.integers([steps, index, last])
    bad = xp.any(~xp.isfinite(columns), axis=(0, 1))
    first = xp.min(xp.where(bad, be.arange(last + 1, xp.int32), last))
    return xp.sum(be.asarray(bad)), xp.stack([be.integers(part) for part in (steps, index, first)])


def merge_accumulators(be: Backend, a: Accumulator, b: Accumulator) -> Accumulator:
    xp = be.xp

    def both(left: Summary | None, right: Any) -> Summary | None:
        return None if left is None or right is None else merge_summaries(be, left, right)

    return a._replace(
        terms=merge_summaries(be, a.terms, b.terms),
        weights=both(a.weights, b.weights),
        residuals=both(a.residuals, b.residuals),
        binned=merge_tallies(be, a.binned, b.binned) if isinstance(a.binned, Tally) else both(a.binned, b.binned),
        nonfinite=a.nonfinite + b.nonfinite,
        example=xp.where(a.nonfinite > 0, a.example, b.example),
        faults=None if a.faults is None else xp.maximum(a.faults, b.faults),
        outliers=merge_outliers(be, a.outliers, b.outliers),
        kept=a.kept and b.kept and a.kept + b.kept,
        failures=both(a.failures, b.failures),
    )


def is_hopeless(be: Backend, accumulator: Accumulator) -> Array:
    """Whether more points could change nothing: every output is already NaN, or a rejection sampler gave up."""
    xp = be.xp
    spoiled = xp.all(xp.any(~xp.isfinite(accumulator.terms.units.offset), axis=(1, 2)))
    return spoiled if accumulator.faults is None else spoiled | (accumulator.faults[1] > 0)
