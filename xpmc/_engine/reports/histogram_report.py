"""The integral of f within each bin of an observable.

The guide is f with its sign flipped in every other bin. It has the magnitude of f and a jump at every edge, so stages
that reduce its variance tend to reduce that of the bins.
"""

import math
from typing import Any, Self

from xpmc._backends import Array, Backend, Record, Static
from xpmc._backends.base import is_complex
from xpmc._results.conclusion import conclude
from xpmc._results.estimate import Estimate
from xpmc._results.indexing import MAX_COV_COLUMNS
from xpmc._results.logarithms import in_logs_if_asked
from xpmc._statistics.accumulator import Accumulator
from xpmc._statistics.bins import BinnedRows, summarize_bins
from xpmc._statistics.checks.unseen import Audit, unseen_masses
from xpmc._statistics.readout import Estimand
from xpmc._statistics.summary import Summary, exponent_of
from ..evaluation.terms import Values
from .protocol import Rows

MOST_CELLS = 2**18
"""Bins times outputs."""
_OWN_CHECKS = ("not_finite", "underflow", "no_hits", "few_points")
_MOVING_EDGES = (
    "a bin's edges are jumps, so the pathwise gradient of a histogram would miss the points that cross them; "
    "keep the observable and the edges fixed, move the parameter into dist, and pass gradient='score'"
)


class Histogram(Record):
    edges: tuple[Array, ...]
    are_even: Static[tuple[bool, ...]]
    is_joint: Static[bool]
    """Whether the observable has an axis, with an entry for each set of edges."""
    has_cov: Static[bool]
    name, normalizes, width = "bins", False, 1

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(edges.shape[0] - 1 for edges in self.edges)

    def identity(self) -> tuple[Any, ...]:
        return self.name, self.edges

    def bound(self, be: Backend) -> Self:
        return self._replace(edges=tuple(be.refuse_gradient(be.asarray(edges), _MOVING_EDGES) for edges in self.edges))

    def plan_pilot(self, source: Any, budget: int, sequential: bool) -> None:
        return None

    def store(self) -> None:
        return None

    def restored(self, stored: dict[str, Any] | None) -> Self:
        return self

    def guide(self, be: Backend, values: Values, log: bool) -> Values:
        """`observed` becomes the bin of each point, and the sign that f was given."""
        xp, f, observed = be.xp, values.f, self._checked(be, values)
        index, turns, is_inside = 0, 0, True
        for axis, (edges, are_even) in enumerate(zip(self.edges, self.are_even, strict=True)):
            own = _bin_of(be, observed[:, axis], edges, are_even)
            index, turns = index * (edges.shape[0] - 1) + own, turns + own
            is_inside = ~((observed[:, axis] < edges[0]) | (observed[:, axis] > edges[-1])) & is_inside
        signs = be.full(f.shape[:1], 1.0) if log else 1 - 2 * be.asarray(turns & 1)
        signs = xp.where(xp.any(xp.isnan(observed), axis=1), math.nan, signs)
        f = (f if is_complex(be, f) or f.dtype == xp.float32 else be.asarray(f)) * be.column(signs, f.ndim)
        f = xp.where(be.column(is_inside, f.ndim), f, xp.full_like(f[:1, ...], -math.inf if log else 0))
        index = xp.where(is_inside, be.asarray(index), float(math.prod(self.shape)))
        return values._replace(f=f, observed=xp.stack([index, signs]).T)

    def _checked(self, be: Backend, values: Values) -> Array:
        observed, outputs = values.observed, math.prod(self.shape) * math.prod(values.f.shape[1:])
        wanted = (len(self.edges),) if self.is_joint else ()
        if is_complex(be, observed) or observed.shape[1:] not in (wanted, (len(self.edges),)):
            raise ValueError(
                f"the observable of bins must return real numbers of shape {('n', *wanted)}, not {observed.dtype} of "
                f"shape {('n', *observed.shape[1:])}; for several observables, give a list of edges for each"
            )
        if outputs > (most := MAX_COV_COLUMNS if self.has_cov else MOST_CELLS):
            limited = "with cov=True, bins is" if self.has_cov else "bins is"
            raise ValueError(f"{limited} limited to {most:,} bins times outputs, and this call has {outputs:,}")
        flat = be.xp.reshape(be.asarray(observed), (observed.shape[0], -1))
        return be.refuse_gradient(flat, _MOVING_EDGES)

    def summarize(self, be: Backend, rows: Rows) -> Summary:
        columns, grouping, observed = rows.columns, rows.block.grouping, rows.values.observed
        signs = be.xp.where(be.xp.isnan(observed[:, 1]), 1.0, observed[:, 1])
        columns = be.xp.concat([columns[:, :1, :] * signs, columns[:, 1:, :]], axis=1)
        columns = columns if rows.block.weights is None else columns * rows.block.weights
        labels = grouping.labels(columns.shape[-1])
        sorting = BinnedRows(be.integers(observed[:, 0]), math.prod(self.shape), labels, grouping.groups)
        return summarize_bins(be, columns, rows.shift, sorting, 1 + rows.is_complex)

    def conclude(
        self, be: Backend, guide: Estimate, accumulator: Accumulator, estimand: Estimand, rows: Array, cov: bool
    ) -> Estimate:
        xp, bins, parts, summary = be.xp, math.prod(self.shape), 1 + accumulator.complex, accumulator.binned
        assert isinstance(summary, Summary)

        def for_each_bin(flat: Array) -> Array:
            if flat is None:
                return None
            split = xp.reshape(flat, (parts, 1, -1, *flat.shape[1:]))
            return xp.reshape(xp.broadcast_to(split, (parts, bins, *split.shape[2:])), (-1, *flat.shape[1:]))

        audit = None
        if estimand.audit is not None and not estimand.audit.is_remainder:  # unseen mass may lie in any bin
            terms = accumulator.terms
            masses = for_each_bin(xp.log2(unseen_masses(be, estimand.audit, terms)) + exponent_of(be, terms))
            audit = Audit(terms=xp.full_like(masses[..., None], math.inf), masses=masses[..., None])
        of_bins = estimand._replace(
            replicated=True,
            normalized=False,
            mantissa=for_each_bin(estimand.mantissa),
            exponent=for_each_bin(estimand.exponent),
            audit=audit,
            round_off=None,
            units_per_row=None,
            unbounded_because="this estimate is a histogram",
        )
        # Between replicates, the covariance needs only their means.
        summary = summary._replace(units=summary.units._replace(cross=be.asarray(0.0) if cov else None))
        shape = (*self.shape, *accumulator.shape)
        binned = accumulator._replace(shape=shape, terms=summary, residuals=None, binned=None)
        estimate = in_logs_if_asked(be, lambda a, e, _: conclude(be, a, e, rows, guide._traced_n), binned, of_bins)

        def in_each_bin(of_guide: Array) -> Array:
            return xp.broadcast_to(of_guide, shape)

        checks = {
            name: check.rearranged(in_each_bin, len(shape)) if check.axes or check.own_figures else check
            for name, check in guide._checks.items()
            if name not in _OWN_CHECKS
        }
        return estimate._replace(
            _checks=estimate._checks | checks,
            diagnostics=estimate.diagnostics._replace(tail_index=in_each_bin(guide.diagnostics.tail_index)),
            log_normalizer=guide.log_normalizer,
        )


def _bin_of(be: Backend, values: Array, edges: Array, are_even: bool) -> Array:
    """Each bin holds its lower edge, and the last its upper one too. A value outside gets any bin."""
    xp, count = be.xp, edges.shape[0] - 1
    values = be.stop_gradient(values)
    if not are_even:
        return be.integers(xp.searchsorted(edges[1:-1], values, side="right"))
    guess = xp.floor((values - edges[0]) * (count / (edges[-1] - edges[0])) - 0.5)
    guess = be.integers(xp.where(guess > 0, be.clip(guess, 0.0, count - 2.0), 0.0))
    return guess + be.integers(values >= be.lookup(edges[1:], guess))
