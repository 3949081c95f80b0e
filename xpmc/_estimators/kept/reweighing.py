"""Estimates for another function from the weighted points of a run, by the usual summaries and checks."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from xpmc._backends import Array, Backend
from xpmc._backends.base import is_complex
from xpmc._designs.base import Block, floor_power_of_two
from xpmc._designs.jump_finder import largest_step_in_order
from xpmc._designs.sobol import Replicates
from xpmc._engine.evaluation.terms import Values, accumulator_of, arrange, by_output
from xpmc._engine.keeping import Kept
from xpmc._engine.planning import bucket_count
from xpmc._engine.preliminaries.probes import typical_value
from xpmc._engine.reports.bracketing import bracket_of
from xpmc._engine.reports.histogram_report import Histogram
from xpmc._engine.reports.protocol import Report, Rows
from xpmc._engine.reports.quantile_report import Quantiles
from xpmc._results.arithmetic import MOST_BEND
from xpmc._results.conclusion import conclude
from xpmc._results.estimate import Estimate
from xpmc._results.indexing import MAX_COV_COLUMNS
from xpmc._statistics.accumulator import Accumulator, merge_accumulators
from xpmc._statistics.checks.sample import check_weights
from xpmc._statistics.checks.unseen import Audit
from xpmc._statistics.checks.verdict import Check
from xpmc._statistics.moments import with_cov_between_groups
from xpmc._statistics.readout import Estimand
from xpmc._statistics.summary import Grouping, summarize

_PIECE_NUMBERS = 2**21  # in the points or the values of one call of g
_SLIGHT = 0.01  # of the mean weight; g at a lighter point says little about where unseen mass could lie
_FEW_ROWS = 5  # as in a run's first call of f, which shows the shape of the output
_ROUND_OFF = 1e-3  # a relative change that even a g in float32 does not get from the size of its call


class _Copies(Replicates):
    """Equal groups, each an independent copy of the whole design. `line` is None, or the first group's points."""

    def mixed_rows(self, rows: int, buckets: int) -> Array:
        return np.random.default_rng(0).permutation(rows)

    def jump(self, deviations: Array) -> Array | None:
        if self.line is None or self.steps < 4:
            return None
        order = np.argsort(self.line)
        return largest_step_in_order(self.be, self.line[order], deviations[..., order])


class _Piece(NamedTuple):
    """An equal share of each group, spread over all its rows."""

    x: Array
    g: Array
    weights: Array
    jacobian: Array | None
    grouping: Grouping

    def values(self, f: Array) -> Values:
        """What g does where there is no weight is ignored, even if that is NaN."""
        return Values(f, (), self.weights != 0, None, None, observed=self.g)


class Reweighing:
    """For a function `g` of the points, under row `output` of the weights. All is on the host."""

    def __init__(self, be: Backend, kept: Kept, output: int, g: Callable[[Array], Array], cov: bool) -> None:
        self.be, self.kept, self.output, self.g, self.cov = be, kept, output, g, cov
        self.weights = kept.weights[output]
        self.x, self.rows = kept.x[-len(self.weights) :], be.asarray(float(len(self.weights)))
        self.is_coupled = False

    def mean(self, normalize: bool) -> Estimate:
        be, center, pivot, reach, total = self.be, None, None, 0.0, None
        for piece in self._pieces():
            counts = piece.weights != 0
            g = be.asarray(by_output(be, piece.g, piece.g.shape[1:], "g", is_complex(be, piece.g)))
            if normalize and total is None and np.any(counts):
                center, pivot = _rough_mean(g[:, counts], piece.weights[counts]), typical_value(be, piece.g[counts])
            gaps = np.where(counts, abs(g if center is None else g - center[:, None]), 0)
            matters = abs(piece.weights) > _SLIGHT * np.mean(abs(piece.weights))
            reach = np.maximum(reach, np.max(gaps, axis=1, initial=0, where=matters))
            found = self._summarized(piece, piece.values(piece.g), normalize, pivot)
            if normalize and piece.jacobian is not None:  # as in a run, since weights can hide a tail from the terms
                sizes = piece.values(gaps.T * np.sign(piece.weights)[:, None])
                found = found._replace(residuals=self._summarized(piece, sizes, False, None).terms)
            total = self._merged(total, found)
        return self._concluded(total, None, normalize, reach, pivot)

    def histogram(self, report: Histogram, normalize: bool) -> Estimate:
        total = None
        for piece in self._pieces():
            values = report.guide(self.be, piece.values(np.ones_like(piece.weights)), False)
            total = self._merged(total, self._summarized(piece, values, normalize, None, report))
        return self._concluded(total, report, normalize)

    def quantile(self, report: Quantiles) -> Estimate:
        """Under the sizes of the weights."""
        be, total, self.weights = self.be, None, abs(self.weights)
        for piece in self._pieces():
            if report.bracket is None:
                report.guide(be, piece.values(piece.g), False)  # it refuses a g that has no quantiles
                counts = (piece.weights > 0) | (np.count_nonzero(piece.weights > 0) < 2)
                g, weights = be.asarray(piece.g[counts]), piece.weights[counts]
                masses = np.nan_to_num(weights / np.sum(weights))
                report = report._replace(bracket=bracket_of(be, report, g.reshape(len(g), -1).T, masses, g.shape[1:]))
            values = report.guide(be, piece.values(piece.g), False)
            total = self._merged(total, self._summarized(piece, values, False, None, report))
        return self._concluded(total, report, None)

    def _pieces(self) -> Iterator[_Piece]:
        be, kept, groups = self.be, self.kept, self.kept.groups
        few = next(rows for rows in itertools.count(_FEW_ROWS) if rows not in self.x.shape[1:])
        width = max(self.x[0].size, self.g(self.x[:few].copy())[0].size)
        steps = len(self.x) // groups
        count = min(floor_power_of_two(2 * len(self.x) * width // _PIECE_NUMBERS), floor_power_of_two(steps // 8))
        for start in range(count):
            own = np.arange(start, steps, count)
            rows = (np.arange(groups)[:, None] * steps + own).ravel()
            x, g = self.x[rows], np.array(self.g(self.x[rows]))
            self.is_coupled = self.is_coupled or (start == 0 and self._couples(x[:few], g[:few]))
            line = be.asarray(x[: len(own)].reshape(len(own), -1)[:, 0]) if kept.is_line else None
            grouping = Grouping(be, groups) if kept.are_independent else _Copies(be, groups, len(own), False, line)
            yield _Piece(x, g, self.weights[rows], None if kept.jacobian is None else kept.jacobian[rows], grouping)

    def _couples(self, x: Array, among_many: Array) -> bool:
        """Whether g gives these points other values when they come alone. One with noise of its own always does."""
        alone, again = (np.array(self.g(x.copy())) + 0.0 for _ in range(2))
        if alone.shape != among_many.shape:
            raise ValueError(f"g must return one shape for each point, and gave {alone.shape} and {among_many.shape}")
        slack = _ROUND_OFF * np.max(abs(alone), axis=0, initial=0, where=np.isfinite(alone))
        return bool(np.array_equal(alone, again) and np.any(abs(alone - among_many) > slack))

    def _summarized(
        self, piece: _Piece, values: Values, ratio: bool, pivot: Array | None, report: Report | None = None
    ) -> Accumulator:
        be, grouping, cov = self.be, piece.grouping, self.cov and report is None
        terms = arrange(be, values, ratio=ratio, pivot=pivot, jacobian=piece.weights)[0]
        if cov and terms.columns.shape[0] * terms.columns.shape[1] > MAX_COV_COLUMNS:
            raise ValueError(f"cov=True is limited to {MAX_COV_COLUMNS // (1 + ratio):,} real outputs of g")
        unweighted = None
        if piece.jacobian is not None:
            unweighted = terms.columns / np.where(piece.jacobian == 0, 1, piece.jacobian), piece.jacobian
        buckets, by_rows = bucket_count(len(self.x)), self.kept.are_independent
        summary = summarize(be, terms.columns, grouping, buckets=buckets, unweighted=unweighted, cross=cov and by_rows)
        if cov and not by_rows:
            summary = summary._replace(units=with_cov_between_groups(be, summary.units))
        found = accumulator_of(be, terms, summary, None)
        rows = Rows(values, terms.columns, None, terms.complex, piece.weights, Block(None, grouping))
        return found._replace(
            example=be.asarray(piece.x[found.example[2]]), binned=report and report.summarize(be, rows)
        )

    def _merged(self, total: Accumulator | None, more: Accumulator) -> Accumulator:
        return more if total is None else merge_accumulators(self.be, total, more)

    def _concluded(
        self,
        accumulator: Accumulator | None,
        report: Report | None,
        normalize: bool | None,
        reach: Array = 1.0,
        pivot: Array | None = None,
    ) -> Estimate:
        """`normalize` is None if the report does that itself. `reach` is how large g may be where mass went unseen."""
        assert accumulator is not None
        be, estimand = self.be, self._estimand(accumulator, normalize, reach)._replace(pivot=pivot)
        evaluations = be.asarray(float(len(self.kept.x)))
        estimate = conclude(be, accumulator, estimand, self.rows, evaluations)
        if report is not None:
            estimate = report.conclude(be, estimate, accumulator, estimand, self.rows, self.cov)
        total, squares = np.sum(abs(self.weights)), np.sum(self.weights**2)
        ess = be.asarray(total**2 / (squares + be.tiny))
        cv = np.sqrt(np.maximum(self.rows / ess - 1, 0))
        checks = {"coupled": Check(be.adopt(self.is_coupled)), "small_ess": check_weights(cv, ess)["small_ess"]}
        if normalize and np.any(self.weights < 0) and np.any(self.weights > 0):
            checks["cancels"] = self._check_total()
        diagnostics = estimate.diagnostics._replace(ess=ess, weight_cv=cv)
        return estimate._replace(_checks=estimate._checks | checks, diagnostics=diagnostics)

    def _estimand(self, accumulator: Accumulator, normalize: bool | None, reach: Array) -> Estimand:
        be, kept, audit, shape = self.be, self.kept, None, accumulator.terms.highs.shape[:2]
        if kept.unseen is not None:
            masses = be.full((*shape, 1), np.log2(kept.unseen[self.output]))
            masses[:, 0, 0] += np.log2(reach)
            masses[:, 1:, 0] = -math.inf  # `reach` is measured from the mean, which allows for the denominator
            audit = Audit(terms=np.full_like(masses, math.inf), masses=masses)
        is_absolute = normalize is False
        return kept.estimand._replace(
            **dict.fromkeys(("known", "coefficients", "round_off", "units_per_row")),
            **dict.fromkeys(("probability", "binomial", "normalized", "log", "skips_failures"), False),
            ratio=bool(normalize),
            replicated=not kept.are_independent,
            mantissa=be.full(shape[:1], 1.0) if is_absolute else None,
            exponent=be.full(shape[:1], kept.exponent[self.output]) if is_absolute else None,
            is_region=kept.estimand.is_region or normalize is None,  # a quantile's tail is not the peak that was fitted
            audit=audit,
            unbounded_because="this estimate comes from kept points",
        )

    def _check_total(self) -> Check:
        """As for a quotient of estimates, whose slope must not change much over one error of the denominator."""
        unscaled = self.kept._replace(exponent=0 * self.kept.exponent)
        found = Reweighing(self.be, unscaled, self.output, lambda x: np.ones(len(x)), False).mean(normalize=False)
        score = abs(found.value) / found.stderr
        return Check(score < 2 / MOST_BEND, score)


def _rough_mean(g: Array, weights: Array) -> Array:
    """Under the sizes of the weights, which cannot cancel. A constant comes out exactly."""
    heaviest = g[:, np.argmax(sizes := abs(weights))]
    mean = heaviest + (g - heaviest[:, None]) @ (sizes / np.sum(sizes))
    return np.where(np.isfinite(mean), mean, 0)
