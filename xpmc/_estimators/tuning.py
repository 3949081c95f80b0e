"""Choose a proposal, and a sample size."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from xpmc import _arguments
from xpmc._backends.streams import record_seed
from xpmc._distributions.base import Measure
from xpmc._distributions.combinators.entries import is_numbers
from xpmc._distributions.domains.box import Box
from xpmc._distributions.foreign import as_distribution
from xpmc._distributions.parameters import on_host
from xpmc._results.estimate import Estimate
from xpmc._statistics.checks.verdict import announce
from xpmc._statistics.intervals import normal_quantile, read_bounds
from .assembly import run
from .options import with_hints

_MARGIN = 4.0  # standard errors on each side, when the values of two runs are compared


@dataclass(frozen=True, eq=False)
class Tuning:
    """What `tune_proposal` returns.

    Attributes
    ----------
    proposal : distribution
    parameter
        The candidate that gave it.
    candidates : tuple
    scores : NumPy array
        Each candidate's weight CV, or variance per evaluation. A score that looks best only because its
        run was unreliable, or found clearly less than another did, is replaced by infinity.
    criterion : str
        "weight CV" or "variance".
    """

    proposal: Any
    parameter: Any
    candidates: tuple[Any, ...]
    scores: Any
    criterion: str


@with_hints
def tune_proposal(
    family: Callable[[Any], Any],
    candidates: Iterable[Any],
    dist: Any,
    f: Callable[..., Any] | None = None,
    *,
    given: Callable[..., Any] | None = None,
    n: float | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    level: float = 0.95,
    method: Any = "plain",
    proposal: Any = None,
    controls: Any = None,
    args: Any = (),
    rng: Any = None,
    backend: Any = "auto",
    device: Any = None,
    dtype: Any = None,
    log: bool = False,
    vectorized: bool = True,
    failed: float | str | None = None,
    cov: bool = False,
    trace: bool = False,
    block_size: int | None = None,
    workers: Any = 1,
    checkpoint: Any = None,
    progress: bool | None = None,
) -> Tuning:
    """The best of the proposals ``family(candidate)``, compared on the same random numbers.

    It has the least weight CV; or given `f`, the least variance. `dist` is a distribution, a region, or limits
    ``(a, b)``. The options are those of `expect`, with ``method="plain"`` by default. It picks on the host,
    so call it outside `jit`, and use another seed for the run that follows.

    Parameters
    ----------
    family : callable
        Makes a distribution from one candidate.
    candidates : list
    dist : distribution, region or (a, b)
        A dict names the inputs. It is a box if its ranges are tuples.
    f : callable, optional
    given : callable, optional
        A condition on the draws, which returns booleans.

    Returns
    -------
    Tuning
        Its `proposal` is the best one.

    Other Parameters
    ----------------
    n, rtol, atol, level, method, proposal, controls, args, rng, backend, device, dtype, log, vectorized, cov
        As for `integrate`.
    failed, trace, block_size, workers, checkpoint, progress
        As for `integrate`.

    Examples
    --------
    >>> xpmc.tune_proposal(xpmc.Normal, [0, 2, 4, 6], xpmc.Normal(), lambda z: z > 4, rng=0).parameter
    4
    """
    options = dict(locals())
    _arguments.function("family", family)
    if not np.iterable(candidates) or not (candidates := tuple(candidates)):
        raise ValueError("candidates must be a list of at least one parameter for family")
    for name in ("proposal", "checkpoint"):
        if options.get(name) is not None:
            raise TypeError(f"tune_proposal makes a run for each candidate, so it takes no {name}")
    is_box = isinstance(dist, tuple) and len(dist) == 2 and not any(hasattr(part, "cdf") for part in dist)
    dist = Box(*dist) if is_box else dist
    if isinstance(dist, Mapping) and any(isinstance(part, tuple) and is_numbers(part) for part in dist.values()):
        dist = Box.of_ranges(dist)
    target = dist if isinstance(dist, Measure) else as_distribution("dist", dist, is_target=True)
    proposals = [family(candidate) for candidate in candidates]
    options["rng"] = record_seed(rng)
    estimates = [run("f", f or _one, target, {**options, "proposal": q}, given).estimate._flat for q in proposals]
    if any(estimate._is_traced() for estimate in estimates):
        raise TypeError("tune_proposal picks a candidate on the host; call it outside jit, vmap and grad")
    measured = [
        on_host(e.diagnostics.weight_cv) if f is None else e.n * np.sum(on_host(e.stderr) ** 2) for e in estimates
    ]
    scores = np.nan_to_num(np.array(measured, float), nan=math.inf, posinf=math.inf)
    reliable = np.array([bool(estimate.reliable) for estimate in estimates])
    if reliable.any():
        # A proposal that misses an important region can have the least variance of all.
        sound = reliable & ~_falls_short(estimates, reliable)
        sound = sound if sound.any() else reliable
        scores[~sound & (scores <= scores[sound].min())] = math.inf
    best = int(np.argmin(scores))
    announce(f"No candidate gave a reliable run. {message}" for message in estimates[best].warnings)
    return Tuning(proposals[best], candidates[best], candidates, scores, "weight CV" if f is None else "variance")


def _falls_short(estimates: list[Estimate], reliable: Any) -> Any:
    """Which runs found clearly less than a reliable one did."""
    sizes = np.array([np.abs(on_host(estimate.value)).ravel() for estimate in estimates])
    errors = np.array([on_host(estimate.stderr).ravel() for estimate in estimates])
    least = np.max(sizes[reliable] - _MARGIN * errors[reliable], axis=0)
    with np.errstate(invalid="ignore"):
        return np.any(sizes + _MARGIN * errors < least, axis=1)


def _one(x: Any, *args: Any) -> float:
    return 1.0


def sample_size(
    tolerance: float, *, level: float = 0.95, kind: str = "normal", std: float | None = None, bounds: Any = None
) -> int:
    """The number of independent draws whose interval at `level` has a half-width of `tolerance`.

    "normal" and "chebyshev" need `std`, that of one draw, or take the largest that `bounds` allow.
    "hoeffding" needs `bounds`, a pair that holds every draw.

    Parameters
    ----------
    tolerance : float
    level : float
        The confidence of the interval.
    kind : {"normal", "chebyshev", "hoeffding"}
    std : float, optional
    bounds : (low, high), optional

    Returns
    -------
    int

    Examples
    --------
    >>> xpmc.sample_size(0.01, kind="hoeffding", bounds=(0, 1))
    18445
    """
    tolerance, level = _arguments.positive_number("tolerance", tolerance), _arguments.confidence_level(level)
    kind = _arguments.choice("kind", kind, ("normal", "chebyshev", "hoeffding"))
    if kind == "hoeffding" and (bounds is None or std is not None):
        raise ValueError("kind='hoeffding' needs bounds=(low, high), and takes no std")
    if std is not None:
        spread = _arguments.positive_number("std", std, or_zero=True)
    elif bounds is not None:
        low, high = read_bounds(bounds)
        spread = (high - low) / 2
    else:
        raise ValueError(f"kind={kind!r} needs std, the standard deviation of one draw, or bounds=(low, high)")
    factors = {
        "normal": normal_quantile(level) ** 2,
        "chebyshev": 1 / (1 - level),
        "hoeffding": 2 * math.log(2 / (1 - level)),
    }
    # The margin keeps round-off from adding a draw to a count that is exactly whole.
    return max(math.ceil(factors[kind] * (spread / tolerance) ** 2 * (1 - 1e-13)), 1)
