"""From a call to a problem, a backend and a run."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from xpmc import _arguments
from xpmc._adaptive.methods import Auto
from xpmc._adaptive.pilot.stages import is_control
from xpmc._adaptive.pilot.state import AdaptedState
from xpmc._adaptive.surrogate.request import Surrogate
from xpmc._backends import Array, Backend
from xpmc._backends.fallback import run_with_fallback
from xpmc._backends.select import host_of, is_optional, library_of, select
from xpmc._backends.streams import Portable, record_seed
from xpmc._designs.base import Method
from xpmc._distributions.base import Distribution, Measure
from xpmc._distributions.combinators.entries import as_proposal
from xpmc._distributions.custom import Unnormalized, point_size
from xpmc._distributions.domains.box import Box
from xpmc._distributions.families.discrete import Counting
from xpmc._distributions.parameters import was_refused
from xpmc._engine.checkpoints.resuming import Checkpoint
from xpmc._engine.evaluation.integrand import Integrand, NewForm, needs_args
from xpmc._engine.evaluation.problem import Problem
from xpmc._engine.evaluation.room import require_room, room_for
from xpmc._engine.evaluation.slices import call_everything
from xpmc._engine.evaluation.threshold import Threshold
from xpmc._engine.parallel.cluster import fetched
from xpmc._engine.parallel.workers import check_workers
from xpmc._engine.planning import Settings
from xpmc._engine.reports.protocol import Report
from xpmc._engine.solve import Execution, solve
from xpmc._results.estimate import Estimate
from xpmc._statistics.checks.verdict import Check, announce
from .bin_edges import read_bins
from .delivery import Result
from .failed_option import check_failures, read_failed
from .options import DEFAULT_N, flat_known, read_controls, read_settings, read_tolerance
from .studies.choice import Unsuited, is_asked_for, is_chosen, set_aside_if_outgrown

SMALL_JOB = 2**20
"""Points times coordinates. NumPy draws that many in about the time that a device takes to start and finish a run."""
_LEAST_AFTER_STUDY = 64  # evaluations; a quantile needs so many, and much fewer would rule out Sobol points
_LEAST_KEPT = 2**13  # a run to a tolerance may need so many points for its first look


def run(
    name: str,
    f: Any,
    target: Distribution,
    options: Mapping[str, Any],
    given: Any = None,
    *,
    probability: bool = False,
    threshold: Threshold | None = None,
    report: Report | None = None,
    part: tuple[int, ...] = (),
) -> Result:
    """Estimate the mean of `f`, which the caller knows as `name`; or a `report` on it.

    Runs with the same seed are independent if they are given different values of `part`.
    """
    tolerance, controls = read_tolerance(options), read_controls(options.get("controls"))
    vectorized = _arguments.flag("vectorized", options.get("vectorized", True))
    log = _arguments.flag("log", options.get("log", False))
    if log and probability:
        raise TypeError("log=True is for an f that returns logarithms, so probability does not take it")
    if log and controls.pairs:
        raise ValueError("controls cannot be used with log=True, as what they leave may be negative; drop one of them")
    proposal, args, rng = options.get("proposal"), fetched(options.get("args", ())), options.get("rng")

    if not isinstance(f, Integrand):
        f = Integrand(name=name, function=_arguments.function(name, f), takes_args=True, vectorized=vectorized)

    def companion(label: str, function: Any) -> Integrand:
        takes_args = needs_args(_arguments.function(label, function), f.function)
        return Integrand(name=label, function=function, takes_args=takes_args, vectorized=vectorized, is_companion=True)

    observable = None
    if options.get("bins") is not None:
        function, report = read_bins(options["bins"], bool(options.get("cov")))
        observable = companion("the observable of bins", function)
    problem = Problem(
        report=report,
        observable=observable,
        probability=probability,
        log=log,
        gradient=_arguments.choice("gradient", options.get("gradient", "auto"), ("auto", "pathwise", "score")),
        target=target,
        proposal=None if proposal is None else as_proposal("proposal", proposal, target),
        f=f,
        threshold=threshold,
        given=None if given is None else companion("given", given),
        controls=tuple(companion("a control", h) for h, _ in controls.pairs),
        known=tuple(known for _, known in controls.pairs),
        args=args if isinstance(args, tuple) else (args,),
    )
    if (failures := read_failed(options.get("failed"))) is not None:
        problem = problem.with_failures(failures)
    settings = read_settings(options, controls, tolerance)
    if report is not None:
        _check_report(report.name, problem, settings)
    if _arguments.flag("keep", options.get("keep", False)):
        problem, settings = _keeping(problem, settings)
    # Learned stages can move to any backend, so only traced ones have a say in choosing it.
    learned = settings.adapted and settings.adapted.traced_arrays()
    parameters = (target, problem.proposal)
    others = (rng, problem.args, problem.known, controls.coefficients, threshold, learned, report)

    def choose(backend: Any, device: Any = None) -> tuple[Backend, bool]:
        return select(backend, device, options.get("dtype"), parameters=parameters, others=others)

    be, guessed = choose(options.get("backend"), options.get("device"))
    execution = _execution(options, tolerance, part)
    execution.known = options.get("known")
    if isinstance(execution.seed, Portable):
        settings = replace(settings, portable=True)
    may_move = guessed and options.get("device") is None
    spent = 0
    if may_move and execution.checkpoint is None and is_optional(be):
        estimate, spent = _on_host_if_small(host_of(be), problem, settings, execution)
        if estimate is not None:
            return _with_points(Result(estimate, be if _can_run(be, problem) else host_of(be)), settings)
    rest = replace(settings, budget=settings.budget - spent) if spent else settings
    result, fell_back = run_with_fallback(
        name,
        lambda be: Result(_solve_on(be, problem, rest, execution), be),
        be,
        (lambda library: choose(library)[0]) if guessed else None,
        lambda: may_move and not execution.under_way,
    )
    if fell_back:
        announce([fell_back], RuntimeWarning)
    return _with_points(result.counting(spent), settings)


def _with_points(result: Result, settings: Settings) -> Result:
    """With what the engine has kept in the form that users get."""
    if result.estimate.points is None or result.estimate.method == Surrogate._name:
        return result
    from .kept.points import KeptPoints  # only now, so that `import xpmc` stays quick

    return result._replace(estimate=result.estimate._replace(points=KeptPoints(result, settings.sequential)))


def _on_host_if_small(
    host: Backend, problem: Problem, settings: Settings, execution: Execution
) -> tuple[Estimate | None, int]:
    """Try the job on the host if it is too small for an accelerator. Gives an estimate, or None and the points spent.

    The size of a run to a tolerance is not known in advance, so it is tried with the budget of a small job.
    """
    most = SMALL_JOB // point_size(problem.source)
    is_trial = settings.budget > most
    if is_trial and not (settings.sequential and settings.budget >= 4 * most >= 4 * DEFAULT_N):
        return None, 0
    try:
        estimate = _solve_on(host, problem, replace(settings, budget=min(settings.budget, most)), execution)
    except Exception:  # f may need the device's arrays, and any other fault will show again there
        if execution.under_way:
            raise
        return None, 0
    execution.under_way = False
    return (None, estimate.n) if is_trial and not estimate.reliable else (estimate, 0)


def _can_run(be: Backend, problem: Problem) -> bool:
    """Whether users' code takes this backend's arrays. If not, its caller will not expect them in a result."""
    try:
        with be.scope():
            compiler, problem = be.compiler(call_everything, _bound(be, problem))
            if compiler.probed is None:
                call_everything(problem)
    except NewForm:
        return True
    except Exception:
        return False
    return True


def _execution(options: Mapping[str, Any], tolerance: Any, part: tuple[int, ...]) -> Execution:
    rng, path, progress = options.get("rng"), options.get("checkpoint"), options.get("progress")
    progress = None if progress is None else _arguments.flag("progress", progress)
    workers = check_workers(options.get("workers", 1))
    checkpoint = None if path is None else Checkpoint(path)
    return Execution(seed_for(rng, checkpoint), rng is not None, tolerance, workers, checkpoint, progress, part)


def seed_for(rng: Any, checkpoint: Checkpoint | None = None) -> Any:
    stored = checkpoint.stored_seed() if checkpoint is not None and rng is None else None
    return record_seed(rng if stored is None else stored)


def _solve_on(be: Backend, problem: Problem, settings: Settings, execution: Execution) -> Estimate:
    """The run starts again each time that a function shows a form of output that it must know beforehand."""
    while True:
        try:
            estimate = _solve_flat(be, problem, settings, execution)
        except NewForm as new:
            if new.form.layout and problem.f.layout and new.name != problem.f.name:  # no restart would help
                raise
            problem = problem.with_form(new.name, new.form)
        else:
            return estimate if problem.f.layout is None else estimate._replace(_layout=problem.f.layout)


def _solve_flat(be: Backend, problem: Problem, settings: Settings, execution: Execution) -> Estimate:
    with be.scope():
        problem = _bound(be, problem)
        require_quantile_map(problem.source, settings.method)
        if problem.failures is not None:
            check_failures(problem, problem.failures)
        if settings.coefficients is not None:
            settings = replace(settings, coefficients=be.adopt(settings.coefficients))
        if settings.adapted is not None:
            _check_learned(settings.adapted, problem.source)
            settings = replace(settings, adapted=settings.adapted.bound(be))
        estimate = _as_study_or_in_blocks(problem, settings, execution)
        home = be if library_of(estimate.stderr) else host_of(be)
        if isinstance(problem.target, Box) and (mistake := problem.target.ranges_as_corners(be)) is not None:
            mistake = mistake if home is be else be.to_host_all(mistake)
            estimate = estimate._replace(_checks={**estimate._checks, "ranges_as_corners": Check(*mistake)})
        refused = was_refused(home, (problem.target, problem.proposal, problem.threshold, problem.report))
        return _nan_if_refused(home, estimate, refused)


def _as_study_or_in_blocks(problem: Problem, settings: Settings, execution: Execution) -> Estimate:
    spent, is_required = 0, is_asked_for(problem, settings, execution)
    if is_required or is_chosen(problem, settings, execution):
        from .studies.conduct import conduct  # only now, so that `import xpmc` stays quick

        try:
            return conduct(problem, settings, execution)
        except Unsuited as obstacle:
            if is_required:
                raise
            # A resumed run skips the attempt, and must find the same budget.
            can_spare = execution.checkpoint is None and settings.budget - obstacle.spent >= _LEAST_AFTER_STUDY
            spent = obstacle.spent * can_spare
            settings = replace(settings, budget=settings.budget - spent)
    if isinstance(settings.method, Auto):
        set_aside_if_outgrown(settings.budget, execution.checkpoint)
    if execution.checkpoint is not None:
        execution.checkpoint.begin(problem, settings, execution.seed)
    return Result(solve(problem, settings, execution), problem.backend).counting(spent).estimate


def _nan_if_refused(be: Backend, estimate: Estimate, refused: Array) -> Estimate:
    """An invalid traced parameter gives NaN draws, but a comparison in f would hide them, so the result is set here."""
    changes: dict[str, Any] = {"_checks": {**estimate._checks, "bad_parameter": Check(refused)}}
    if be.is_traced(refused):
        factor = be.asarray(be.xp.where(refused, be.xp.nan, 1.0))  # multiplying makes the gradient NaN too
        changes |= {"value": estimate.value * factor, "stderr": estimate.stderr * factor}
        if estimate.cov is not None:
            changes["cov"] = estimate.cov * factor
        if (trace := estimate.trace) is not None:
            changes["trace"] = trace._replace(value=trace.value * factor, stderr=trace.stderr * factor)
    return estimate._replace(**changes)


def _bound(be: Backend, problem: Problem) -> Problem:
    """The problem with all its numbers on the backend."""
    target, proposal = problem.target._bind(be), problem.proposal and problem.proposal._bind(be)
    if isinstance(target, Unnormalized | Counting):
        if proposal is None:
            raise ValueError("an Unnormalized density cannot be drawn from, so it needs proposal=")
        target = target._replace(shape=proposal.shape, _names=proposal._names)
    if (names := problem.f.names_in(target)) is not None:
        problem = problem.with_names(names)
    if problem.log and isinstance(target, Box) and be.holds(be.xp.any(target.mantissa < 0)):
        raise ValueError("with a > b the integral is negative, so log=True cannot be used; swap the limits")
    if proposal is not None:
        _check_proposal(target, proposal)
        if isinstance(target, Measure):
            target = target._with_fixed_limits(be)
    args = be.adopt_all(problem.args) if problem.f.vectorized else problem.args
    known = tuple(flat_known(be, value, problem.f.layout, problem.batch) for value in problem.known)
    threshold = problem.threshold and problem.threshold.bound(be)
    if problem.gradient == "score" and not target._has_density:
        raise TypeError(f"gradient='score' needs the logpdf of dist, and this {type(target).__name__} has none")
    changes = {"threshold": threshold, "report": problem.report and problem.report.bound(be)}
    return problem._replace(backend=be, target=target, proposal=proposal, args=args, known=known, **changes)


def _check_report(name: str, problem: Problem, settings: Settings) -> None:
    obstacles = {
        "controls, whose known values are not those of each bin": problem.controls,
        "method='tensor', whose interpolant is a control for the whole mean": settings.method._name == "tensor",
        "trace=True, as no running estimate of it is kept": settings.trace,
        "a batch of limits; make a call for each box": problem.batch,
    }
    for obstacle in filter(obstacles.get, obstacles):
        raise ValueError(f"{name} cannot be used with {obstacle}")


def _keeping(problem: Problem, settings: Settings) -> tuple[Problem, Settings]:
    """For `keep=True`. Under a tolerance n is only a cap, so it is lowered to what there is room for."""
    stages = settings.adapted.settled().stages if settings.adapted else ()
    obstacles = {
        "bins, whose run neglects all that lies outside the edges; use est.points.histogram": problem.report,
        "a batch of limits; make a call for each box": problem.batch,
        "a learned control variate, as from method='tensor', which vouches for one mean alone; leave method out": (
            settings.method._name == "tensor" or any(map(is_control, stages))
        ),
    }
    for obstacle in filter(obstacles.get, obstacles):
        raise ValueError(f"keep=True cannot be used with {obstacle}")
    room = room_for(math.prod(problem.source.shape))
    if settings.sequential:
        settings = replace(settings, budget=min(settings.budget, room))
    wanted = min(settings.budget, _LEAST_KEPT) if settings.sequential else settings.budget
    require_room(wanted, room)
    return problem._replace(keep=wanted), settings


def _check_learned(adapted: AdaptedState, source: Distribution) -> None:
    if adapted.is_batch:
        raise ValueError("method holds what a whole batch learned; pass it through vmap, or take one with jax.tree.map")
    if adapted.dimension != source._dimension:
        here = "has no quantile map" if source._dimension is None else f"has {source._dimension}"
        raise ValueError(
            f"method was learned for points with {adapted.dimension} coordinates, and this call {here}; "
            "leave method out to learn afresh"
        )


def _check_proposal(target: Distribution, proposal: Distribution) -> None:
    if isinstance(proposal, Unnormalized) or not proposal._has_density:
        raise TypeError(f"proposal needs draws and a normalised logpdf, which this {type(proposal).__name__} lacks")
    if not target._has_density:
        raise TypeError(f"dist needs a logpdf to be used with a proposal, and this {type(target).__name__} has none")
    if proposal._names is not None:
        if target._names is None:
            raise TypeError("proposal names its inputs, so dist or the limits must be a dict with those names too")
        if (own := proposal._names.labelled()) != (wanted_layout := target._names.labelled()):
            raise ValueError(
                f"proposal must draw inputs of the shapes {dict(wanted_layout)}, in that order, not {dict(own)}"
            )
    shape = target.shape[len(target.batch) :] if isinstance(target, Box) else target.shape
    if proposal.shape != shape and {proposal.shape, shape} != {(), (1,)}:
        raise ValueError(
            f"proposal draws points of shape {proposal.shape}, but they must have shape {shape}; "
            "give it a vector of parameters, or use Joint"
        )
    if not isinstance(target, Unnormalized) and target._discrete != proposal._discrete:
        wanted = "discrete" if target._discrete is True else "discrete in the same coordinates as dist"
        raise ValueError(f"proposal must be {wanted if target._discrete else 'continuous'} here")
    if not isinstance(target, Unnormalized) and target._tied != proposal._tied:
        raise ValueError("proposal must be a Dirichlet in just those coordinates where dist is one")


def require_quantile_map(source: Distribution, method: Method) -> None:
    if source._dimension is None and method._name not in ("auto", "plain", "learned"):
        raise ValueError(
            f"method={method._name!r} needs a quantile map, and this {type(source).__name__} has none; "
            "use method='plain', or define the distribution with Inverse"
        )
