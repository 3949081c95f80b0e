"""Independent runs of one problem as one."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

from xpmc._backends import Array, Backend, backend_of
from xpmc._results.estimate import Estimate, Stopwatch
from xpmc._results.figures import Diagnostics
from xpmc._results.seeds import seeds_of
from xpmc._statistics.checks.messages import LEAST_POINTS
from xpmc._statistics.checks.verdict import SAMPLING, Check, Checks, cause_of, joined_checks
from xpmc._statistics.intervals import Basis, pooled_dof
from .comparison import check_estimates

_AGREEMENT_LEVEL = 1 - 1e-5


def merge(*estimates: Estimate) -> Estimate:
    """Independent runs of one problem as one estimate. Two runs of one seed are refused.

    Runs are weighted by their `n`. Weights from their error bars would bias the result, so merge runs of
    one method. Runs that disagree make the result unreliable, as does any run that was.

    Parameters
    ----------
    *estimates : Estimate
        Runs of one quantity, each with its own seed.

    Returns
    -------
    Estimate

    Examples
    --------
    >>> xpmc.merge(*(xpmc.integrate(np.exp, 0, 1, method="plain", n=1000, rng=seed) for seed in (1, 2))).n
    2000
    """
    if not estimates:
        raise ValueError("merge needs at least one Estimate")
    check_estimates("the runs to merge", estimates)
    if any(estimate.reliable.ndim for estimate in estimates):
        raise ValueError("merge takes single runs; split a batch from vmap with jax.tree.map first")
    if len({estimate.backend for estimate in estimates}) > 1:
        raise ValueError("the runs to merge must come from one backend")
    sources = tuple(source for estimate in estimates for source in seeds_of(estimate._flat).known)
    if len(set(sources)) < len(sources):
        raise ValueError("two of the runs have the same seed, so they are not independent; give each its own rng")
    if len(estimates) == 1:
        return estimates[0]
    runs = [estimate._flat for estimate in estimates]
    with (be := backend_of([run.stderr for run in runs])).scope():
        return _pooled(be, runs, sources)._replace(_layout=estimates[0]._layout)._announced()


def _pooled(be: Backend, runs: Sequence[Estimate], sources: tuple[Any, ...]) -> Estimate:
    xp, counts = be.xp, [int(run.n) for run in runs]
    total = sum(counts)
    shares = [count / total for count in counts]

    def average(field: Callable[[Any], Array], power: int = 1) -> Array:
        return sum(share**power * field(run) for share, run in zip(shares, runs, strict=True))

    def in_quadrature(field: Callable[[Any], Array]) -> Array:
        return functools.reduce(xp.hypot, (share * field(run) for share, run in zip(shares, runs, strict=True)))

    value = runs[0].value + average(lambda run: run.value - runs[0].value)
    stderr, bases = in_quadrature(lambda run: run.stderr), [run._basis for run in runs]
    errors = [share * run.stderr for share, run in zip(shares, runs, strict=True)]
    basis = Basis(
        dof=pooled_dof(be, errors, [be.asarray(basis.dof) for basis in bases]),
        units=1 / average(lambda run: 1 / run._basis.units, 2),
        round_off=average(lambda run: run._basis.round_off),
        lowest=functools.reduce(xp.minimum, (basis.lowest for basis in bases)),
        highest=functools.reduce(xp.maximum, (basis.highest for basis in bases)),
        trials=sum(basis.trials for basis in bases),
        probability=all(basis.probability for basis in bases),
        binomial=all(basis.binomial for basis in bases),
        unbounded_because=next((basis.unbounded_because for basis in bases if basis.unbounded_because), None),
        identical=all(basis.identical for basis in bases) and len({run.method for run in runs}) == 1,
    )
    diagnostics = Diagnostics(
        tail_index=functools.reduce(xp.maximum, (run.diagnostics.tail_index for run in runs)),
        ess=sum(run.diagnostics.ess for run in runs),
        weight_cv=xp.sqrt(average(lambda run: run.diagnostics.weight_cv**2)),
        nonfinite=sum(run.diagnostics.nonfinite for run in runs),
        variance_ratio=average(lambda run: run.diagnostics.variance_ratio),
    )
    if any(run.diagnostics.failed is not None for run in runs):  # a run with no `failed=` is NaN unless it had none

        def figure(name: str) -> Callable[[Any], Array]:
            return lambda run: run.diagnostics._failure_figures().get(name, be.asarray(0.0))

        failed, error = average(figure("failed")), in_quadrature(figure("failed_stderr"))
        diagnostics = diagnostics._replace(failed=failed, failed_stderr=error)
    parts = None
    if all(run._part_errors is not None for run in runs):
        real = in_quadrature(lambda run: xp.real(run._part_errors))
        parts = real + 1j * in_quadrature(lambda run: xp.imag(run._part_errors))
    normalizers = [run.log_normalizer for run in runs if run.log_normalizer is not None]
    failures = _failures(be, runs, value * basis.trials if basis.binomial else None)
    merged = Estimate(
        value=value,
        stderr=xp.maximum(stderr, basis.round_off),
        backend=be.name,
        diagnostics=diagnostics,
        log_normalizer=_pooled(be, normalizers, sources) if len(normalizers) == len(runs) else None,
        cov=average(lambda run: run.cov, 2) if all(run.cov is not None for run in runs) else None,
        _basis=basis,
        _checks=failures | {"runs_disagree": _disagreement(be, runs, value, stderr)},
        _part_errors=parts,
    )
    return merged._labelled(
        be,
        _method="+".join(dict.fromkeys(run.method for run in runs)),
        _merged_stages=tuple(dict.fromkeys(stage for run in runs for stage in run.stages)),
        _fixed_n=total,
        _seconds=Stopwatch(sum(run._seconds.seconds for run in runs)),
        _sources=sources,
    )


def _failures(be: Backend, runs: Sequence[Estimate], hits: Array | None) -> Checks:
    """The failed checks of all the runs. For a plain probability, enough `hits` in total clear the sample's faults."""

    def still_failing(key: str, check: Check) -> Check:
        if hits is None or cause_of(key) not in SAMPLING:
            return check
        lacking = ~(hits >= LEAST_POINTS)
        return check._replace(failed=check.failed & (lacking if check.axes else be.xp.any(lacking)))

    checks = joined_checks([{key: still_failing(key, check) for key, check in run._checks.items()} for run in runs])
    return {key: check for key, check in checks.items() if bool(check.any_failed())}


def _disagreement(be: Backend, runs: Sequence[Estimate], value: Array, stderr: Array) -> Check:
    xp, scores, failures, total = be.xp, [], [], sum(int(run.n) for run in runs)
    for run in runs:
        # A run with few hits understates its own error, so the pooled error, scaled to the run's size, is added.
        pooled = stderr * (total / int(run.n)) ** 0.5 if run._basis.binomial else stderr
        error = xp.hypot(run.stderr, pooled)
        score = xp.where(error > 0, xp.abs(run.value - value) / error, 0.0)
        scores.append(score)
        failures.append(score > be.t_quantile(run._basis.dof, _AGREEMENT_LEVEL))
    return Check.of_outputs(xp.any(xp.stack(failures), axis=0), xp.max(xp.stack(scores), axis=0))
