"""A study's `Finding` as an `Estimate`, with its checks and its explanation."""

import math
from typing import NamedTuple

import numpy as np

from xpmc._adaptive.surrogate.request import TAG, Surrogate
from xpmc._adaptive.surrogate.study import Finding, Study
from xpmc._backends import Array
from xpmc._backends.select import host_of, select
from xpmc._backends.streams import is_key
from xpmc._engine.circumstances import call_of
from xpmc._engine.evaluation.problem import Problem
from xpmc._engine.planning import Settings
from xpmc._engine.solve import Execution
from xpmc._engine.tolerance import Tolerance
from xpmc._results.estimate import Estimate, Incidental, Stopwatch
from xpmc._results.explanation import DECLINED, KEPT, Decision, Explanation
from xpmc._results.figures import Diagnostics
from xpmc._results.layout import by_name
from xpmc._statistics.checks.advice import OF_SPREAD
from xpmc._statistics.checks.verdict import Check, Checks
from xpmc._statistics.intervals import ADAPTED_IN_SHORT_RUN, Basis
from ..draws import estimate_of_draws
from .known import Runs, located

_OF_TAILS = ("few_points", "heavy_tail")
_FITTED = "a surrogate has been fitted to f; choose a method such as 'plain'"
_FEWEST_CARRYING = 6.0  # runs, in effect; if fewer carry the variance, much of it may lie beyond them all


def half_widths(found: Finding, tolerance: Tolerance) -> tuple[Array, Array]:
    """Those that were reached, and those that are allowed."""
    critical = select("numpy")[0].t_quantile(np.asarray(found.dof), tolerance.level)
    return critical * found.stderr, tolerance.atol + tolerance.rtol * np.abs(found.value)


class Outcome(NamedTuple):
    problem: Problem
    settings: Settings
    execution: Execution
    study: Study
    finding: Finding | None
    """None if too few runs gave values."""
    outputs: tuple[int, ...]
    """The shape of f's value."""
    earlier: int
    """The runs that a checkpoint held from another budget. They count as known, and toward `n`."""
    runs: tuple[Array, Array]
    """The scores and values of every run, known ones and repeats too."""

    @property
    def _is_mean(self) -> bool:
        return not (self.problem.threshold or self.problem.report or self._owners)

    @property
    def _owners(self) -> tuple[int, ...] | None:
        return self.settings.method.owners if isinstance(self.settings.method, Surrogate) else None

    @property
    def _shape(self) -> tuple[int, ...]:
        if self._owners is not None:
            inputs = self._owners[-1] + 1
            return 2 + inputs * self.settings.method.second_order, inputs, *self.outputs  # type: ignore[attr-defined]
        if (threshold := self.problem.threshold) is not None:
            return np.broadcast_shapes(tuple(threshold.below.shape), tuple(threshold.above.shape), self.outputs)
        return (*getattr(self.problem.report, "shape", ()), *self.outputs)

    def _of_draws(self, draws: Array, names: tuple[str, ...]) -> Checks:
        draws = draws.reshape(-1, *self.outputs)
        plain = estimate_of_draws(self.study.be, [draws], None, (), None, 1, False, False, False)
        return {name: plain._checks[name] for name in names}

    def _checks(self, found: Finding, shaped: dict[str, Array]) -> Checks:
        study, failures, shape = self.study, self.problem.failures, self._shape
        own = study.values[study.known :]
        is_spoiled, has_run = ~np.isfinite(shaped["value"] + shaped["stderr"]), ~np.isnan(own).any(axis=1)
        bad = np.flatnonzero(~np.isfinite(own).all(axis=1))
        example = (
            located(self.problem, study.z[:, study.known + bad[:1]])[0].ravel() if len(bad) else np.array([math.nan])
        )
        is_flat = np.broadcast_to((np.ptp(own, axis=0) == 0).reshape(self.outputs) & (self._owners is not None), shape)
        checks = {
            "not_finite": Check.of_outputs(is_spoiled & ~is_flat, shared=(np.float64(len(bad)), example, np.False_)),
            "no_hits": Check.of_outputs(is_flat, shared=(np.float64(len(own)), np.float64(OF_SPREAD))),
            "poor_surrogate": Check.of_outputs(shaped["is_poor"] & ~is_spoiled),
            "coupled": Check(np.bool_(study.is_coupled)),
        }
        if failures is not None:
            checks["always_failed"] = Check(np.bool_(not has_run.any()))
        if self._is_mean and (is_drawn := has_run & study.plain[study.known :]).sum() > 1:
            checks |= self._of_draws(own[is_drawn], ("no_hits", *_OF_TAILS))
            if found.draws is not None:
                checks |= self._of_draws(found.draws, _OF_TAILS)
        if self._owners is not None and (is_drawn := has_run & study.plain[study.known :]).any():
            squares = (own[is_drawn] - own[is_drawn].mean(axis=0)) ** 2
            carrying = np.broadcast_to(
                (squares.sum(axis=0) ** 2 / np.sum(squares**2, axis=0)).reshape(self.outputs), shape
            )
            checks["few_points"] = Check.of_outputs(carrying < _FEWEST_CARRYING, carrying)
        if (tolerance := self.execution.tolerance) is not None:
            reached, allowed = (np.reshape(part, shape) for part in half_widths(found, tolerance))
            checks["tolerance"] = Check.of_outputs(reached > allowed, reached, allowed, np.zeros(shape, bool))
        call = call_of(self.problem, TAG, tolerance, traced=False)
        return {name: check.of_call(call) for name, check in checks.items()}

    def _explanation(self, found: Finding) -> Explanation:
        study, known = self.study, len(self.runs[1]) - self.earlier - self.study.own
        batches = "one batch" if study.batches == 1 else f"{study.batches} batches"
        summary = f"The model was run in {batches}{f', beside {known:,} known runs' * bool(known)}."
        verdict = KEPT, f"its {found.model} left {found.misfit:.2g}× the variance at runs that it had not seen"
        if found.model is None:
            verdict = DECLINED, "no regression fitted well enough, so the runs served as Sobol points"
        spent = {"earlier runs": self.earlier, "learners": found.fitted}
        return Explanation(summary, (Decision(TAG, found.fitted, *verdict),), {k: v for k, v in spent.items() if v})

    def _runs(self) -> Runs:
        problem, values = self.problem, self.runs[1].reshape(-1, *self.outputs)
        x, names, layout = located(problem, self.runs[0])[0], problem.f.names, problem.f.layout
        x = x if names is None else problem.backend.to_host_all(names).shown(host_of(problem.backend), x)
        return Runs(x, values if layout is None else by_name(layout, values), len(values))

    def estimate(self, seconds: float) -> Estimate:
        host, study, seed = host_of(self.problem.backend), self.study, self.execution.seed
        blank = np.full(math.prod(self._shape), math.nan)
        found = self.finding or Finding(blank, blank, blank, None, math.nan, 0)
        parts = {name: getattr(found, name) for name in ("value", "stderr", "dof", "is_poor")}
        shaped = {name: np.broadcast_to(part, found.value.shape).reshape(self._shape) for name, part in parts.items()}
        value, stderr, count = host.asarray(shaped["value"]), host.asarray(shaped["stderr"]), study.own + self.earlier
        stderr = np.maximum(stderr, 2 * host.eps * np.abs(value))
        runs, zeros = host.asarray(float(count)), np.zeros_like(value)
        basis = Basis(
            dof=host.asarray(shaped["dof"]),
            units=runs,
            round_off=zeros,
            lowest=zeros + math.nan,
            highest=zeros + math.nan,
            trials=runs,
            probability=self.problem.probability,
            binomial=False,
            unbounded_because=_FITTED if isinstance(self.settings.method, Surrogate) else ADAPTED_IN_SHORT_RUN,
            identical=False,
        )
        diagnostics = Diagnostics(
            tail_index=zeros + math.nan,
            ess=runs,
            weight_cv=0 * runs,
            nonfinite=host.asarray(float(np.sum(~np.isfinite(study.values[study.known :]).all(axis=1)))),
            variance_ratio=host.asarray(self._variance_ratio(value, stderr, count)),
        )
        if self.problem.failures is not None:
            rate, error = (host.as_result(host.asarray(part.max())) for part in study.failure_rate())
            diagnostics = diagnostics._replace(failed=rate, failed_stderr=error)
        estimate = Estimate(
            value=value,
            stderr=stderr,
            backend=host.name,
            diagnostics=diagnostics,
            points=self._runs(),
            _basis=basis,
            _checks=self._checks(found, shaped),
        )
        return estimate._labelled(
            host,
            _method=TAG,
            _merged_stages=(TAG,) if found.model else (),
            _fixed_n=count,
            _seconds=Stopwatch(seconds),
            _explanation=Incidental(self._explanation(found)),
            _key=seed if is_key(seed) else None,
            _fixed_seed=None if is_key(seed) else seed,
        )

    def _variance_ratio(self, value: Array, stderr: Array, count: int) -> Array:
        """Against as many plain points; NaN where those would not estimate a mean of f."""
        if self._is_mean and not self.problem.is_integral:
            spreads = np.ma.masked_invalid(self.study.values[self.study.plain]).std(axis=0).filled(math.nan)
            return count * (stderr / (spreads * self.study.unit).reshape(value.shape)) ** 2
        return count * stderr**2 / (value * (1 - value)) if self.problem.probability else value * math.nan
