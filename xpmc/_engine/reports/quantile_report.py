"""Quantiles of f, and its means beyond them.

A pilot puts fine bins around each quantile. The guide is the event that f is past a threshold just short of it, so a
far quantile gets the search for rare events. Under a condition or a likelihood, the guide's first output is the weight.
"""

import math
from typing import Any, Self

from xpmc._backends import Array, Backend, Record, Static
from xpmc._backends.base import is_complex
from xpmc._distributions.base import Distribution
from xpmc._results.estimate import Estimate
from xpmc._statistics.accumulator import Accumulator
from xpmc._statistics.checks.advice import OF_SPREAD
from xpmc._statistics.checks.messages import LEAST_BEYOND
from xpmc._statistics.checks.unseen import unseen_masses
from xpmc._statistics.checks.verdict import Check
from xpmc._statistics.inversion import Inverted, TailFunction, quantiles_of, shortfalls_of
from xpmc._statistics.moments import pool_groups
from xpmc._statistics.readout import Estimand, scaled_residuals
from xpmc._statistics.tally import Tally, tally
from ..evaluation.terms import Values, arrange
from .bracketing import Bracket, Bracketing, plan_bracketing
from .protocol import Rows

MOST_QUANTILES = 1024
"""Levels times outputs."""
_NO_GRADIENT = "a quantile cannot be differentiated; shortfall can"


class Quantiles(Record):
    name: Static[str]
    """"quantile" or "shortfall"."""
    normalizes: Static[bool]
    shape: Static[tuple[int, ...]]
    """That of p."""
    shares: Array
    """(levels,). The probability of each tail."""
    is_upper: Array
    least_shares: Static[tuple[float, float]]
    """Of a lower tail and of an upper one; 1 if there is none, or if p is traced."""
    bracket: Bracket | None = None

    @property
    def width(self) -> int:
        return math.prod(self.shape) if self.bracket is None else 1

    def identity(self) -> tuple[Any, ...]:
        return self.name, self.shape, self.shares, self.is_upper

    def bound(self, be: Backend) -> Self:
        shares = be.refuse_gradient(be.asarray(self.shares), "p cannot be differentiated")
        return self._replace(shares=shares, is_upper=be.adopt(self.is_upper))

    def plan_pilot(self, source: Distribution, budget: int, sequential: bool) -> Bracketing:
        return plan_bracketing(self, source, budget, sequential)

    def store(self) -> dict[str, Any] | None:
        return None if self.bracket is None else {key: getattr(self.bracket, key) for key in ("out", "aims", "edges")}

    def restored(self, stored: dict[str, Any] | None) -> Self:
        return self._replace(bracket=stored and Bracket(**stored))

    def guide(self, be: Backend, values: Values, log: bool) -> Values:
        """Until there is a bracket, the guide is f itself."""
        xp = be.xp
        if is_complex(be, values.f):
            raise TypeError(f"f must return real numbers for {self.name}, not {values.f.dtype}")
        if (count := math.prod(self.shape) * math.prod(values.f.shape[1:])) > MOST_QUANTILES:
            raise ValueError(f"{self.name} is limited to {MOST_QUANTILES:,} entries of p times outputs, not {count:,}")
        if values.given is not None and math.prod(values.given.shape[1:]) > 1:
            raise ValueError(f"for {self.name}, given must return one boolean for each point")
        g = be.asarray(values.f)
        if self.bracket is None:
            return values._replace(f=g)
        g, margin = xp.reshape(g, (g.shape[0], -1)), None
        fixed = be.stop_gradient(g)
        if self.bracket.aims is not None:
            margin = xp.where(self.is_upper[:, None], be.asarray(1.0), -1.0) * (self.bracket.aims - fixed[:, None, :])
            margin = xp.reshape(margin, (g.shape[0], -1))
            f = be.clip(-margin, 0.0, math.inf) if self.name == "shortfall" else be.asarray(margin < 0)
            f = xp.where(xp.isnan(margin), math.nan, f)
        if self.normalizes:
            ones = xp.where(xp.any(xp.isnan(fixed), axis=1)[:, None], math.nan, be.asarray(1.0))
            f = xp.concat([ones, *([f] if margin is not None else [fixed] if self.name == "shortfall" else [])], axis=1)
            margin = None if margin is None else xp.concat([-ones, margin], axis=1)
        # A copy, as f may hand back the same buffer each time.
        return values._replace(f=f, margin=margin, observed=be.copy(g))

    def summarize(self, be: Backend, rows: Rows) -> Tally:
        assert self.bracket is not None
        g, block = rows.values.observed, rows.block
        terms = arrange(be, rows.values._replace(f=be.full(g.shape[:1], 1.0)), ratio=False, jacobian=rows.jacobian)[0]
        weights = terms.columns[0, 0, :] if block.weights is None else terms.columns[0, 0, :] * block.weights
        if self.name == "quantile":
            g, weights = (be.refuse_gradient(part, _NO_GRADIENT) for part in (g, weights))
        return tally(be, g.T, weights, terms.shift, self.bracket.edges, block.grouping, self.name == "shortfall")

    def conclude(
        self, be: Backend, guide: Estimate, accumulator: Accumulator, estimand: Estimand, rows: Array, cov: bool
    ) -> Estimate:
        counted, bracket = accumulator.binned, self.bracket
        assert isinstance(counted, Tally)
        assert bracket is not None
        xp, shape, levels = be.xp, (*self.shape, *bracket.out), self.shares.shape[0]

        def shaped(of_guide: Array, worst: Any = xp.max) -> Array:
            """Each quantile answers for the weight, if there is one, and for its own event."""
            if self.normalizes and of_guide.ndim and bracket.aims is not None:
                return xp.reshape(worst(xp.stack(xp.broadcast_arrays(of_guide[:1], of_guide[1:])), axis=0), shape)
            is_shared = self.normalizes or not of_guide.ndim
            return xp.broadcast_to(worst(of_guide), shape) if is_shared else xp.reshape(of_guide, shape)

        unseen = xp.reshape(shaped(_unseen_share(be, accumulator, estimand)), (levels, -1))
        tails = TailFunction(be, counted, self.shares, self.is_upper, None if self.normalizes else rows, unseen)
        found = quantiles_of(be, tails) if self.name == "quantile" else shortfalls_of(be, tails, counted, bracket.edges)

        value, points_beyond = xp.reshape(found.value, shape), xp.reshape(found.points_beyond, shape)
        is_empty = xp.broadcast_to(~xp.any(counted.masses != 0), shape)
        # If f had one value at every point, the sample says nothing about the mean of a tail beyond that value.
        is_flat = (xp.max(counted.highs, axis=1) == xp.min(counted.lows, axis=1)) & (self.name == "shortfall")
        is_flat = xp.reshape(is_flat, bracket.out)
        is_spoiled = (accumulator.nonfinite > 0) | (~xp.isfinite(value) & ~is_empty)
        value = xp.where(is_spoiled | is_empty, math.nan, value)
        round_off = 2 * be.eps * xp.abs(be.stop_gradient(value))
        stderr = xp.reshape(found.stderr, shape) + round_off
        checks = {name: check for name, check in guide._checks.items() if name != "underflow"}
        for name, check in checks.items():
            if check.axes:
                failed, figures = shaped(check.failed, xp.any), tuple(map(shaped, check.own_figures))
                checks[name] = check._replace(failed=failed, own_figures=figures, axes=len(shape))
        checks["not_finite"] = Check.of_outputs(is_spoiled, shared=checks["not_finite"].figures)
        count, returned = checks["no_hits"].figures
        returned = xp.where(xp.any(is_empty), returned, float(OF_SPREAD))
        checks["no_hits"] = Check.of_outputs(is_empty | is_flat, shared=(count, returned))
        checks["far_quantile"] = Check.of_outputs(~(points_beyond >= LEAST_BEYOND) & ~is_spoiled, points_beyond)
        if self.name == "quantile":
            del checks["few_points"]  # at an atom, the guide's event may be far rarer than the tail
            checks["uneven_hits"] = Check.of_outputs(checks.pop("heavy_tail").failed)
        dof = shaped(guide._basis.dof, xp.min)
        if not estimand.replicated:  # the error comes from a few folds, so their degrees of freedom count as well
            dof = 1 / (1 / dof + 1 / (counted.masses.shape[1] - 1))
        diagnostics = guide.diagnostics
        return guide._replace(
            value=value,
            stderr=stderr,
            cov=_covariance(be, found, stderr) if cov else None,
            diagnostics=diagnostics._replace(
                tail_index=shaped(diagnostics.tail_index), variance_ratio=shaped(diagnostics.variance_ratio)
            ),
            _checks=checks,
            _residuals=_residuals(be, found, shape) if be.is_traced(value) else None,
            _basis=guide._basis._replace(
                dof=dof,
                round_off=round_off,
                lowest=be.stop_gradient(value),
                highest=be.stop_gradient(value),
                unbounded_because=f"this estimate is a {self.name}",
            ),
        )


def _unseen_share(be: Backend, accumulator: Accumulator, estimand: Estimand) -> Array:
    """For each output of the guide, the mass that the audit found and the run missed, as a share of its mean."""
    terms = be.stop_gradient(accumulator.terms)
    mean = be.xp.abs(pool_groups(be, terms.points or terms.units)[0][:, 0])
    if estimand.audit is None or estimand.audit.is_remainder:
        return be.xp.zeros_like(mean)
    return be.xp.where(mean > 0, be.clip(unseen_masses(be, estimand.audit, terms)[:, 0] / mean, 0.0, 1.0), 0.0)


def _residuals(be: Backend, found: Inverted, shape: tuple[int, ...]) -> Array:
    return be.xp.moveaxis(be.xp.reshape(scaled_residuals(be, found.residuals), (*shape, -1)), -1, 0)


def _covariance(be: Backend, found: Inverted, stderr: Array) -> Array:
    xp, errors = be.xp, be.xp.reshape(stderr, (-1, 1))
    residuals = xp.reshape(be.stop_gradient(found.residuals), (errors.shape[0], -1))
    residuals = residuals / (xp.max(xp.abs(residuals), axis=1, keepdims=True) + be.tiny)
    residuals = residuals / (xp.sqrt(xp.sum(residuals**2, axis=1, keepdims=True)) + be.tiny)
    places = be.arange(errors.shape[0])
    correlation = xp.where(places[:, None] == places, 1.0, be.matmul(residuals, residuals.T))
    return xp.reshape(correlation * errors * errors.T, stderr.shape * 2)
