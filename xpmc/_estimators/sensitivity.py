"""Sobol indices, as ratios of means over pairs of points."""

import contextlib
import functools
import math
import operator
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from xpmc import _arguments
from xpmc._adaptive.learners.tensor.train import TensorTrain
from xpmc._adaptive.pilot.state import AdaptedState
from xpmc._adaptive.surrogate.request import Surrogate
from xpmc._backends import Array, Backend, Record, Static, backend_of
from xpmc._backends.base import is_complex
from xpmc._backends.streams import TRACED_WITHOUT_SEED
from xpmc._backends.trees import is_traced
from xpmc._distributions.base import Distribution
from xpmc._distributions.combinators.compound import Joint
from xpmc._distributions.combinators.hierarchy import Hierarchy
from xpmc._distributions.families.continuous import Normal
from xpmc._distributions.families.multivariate import MultivariateNormal
from xpmc._distributions.names import Names
from xpmc._distributions.parameters import on_host
from xpmc._engine.checkpoints.resuming import Checkpoint, claimed
from xpmc._engine.evaluation.integrand import Integrand
from xpmc._results import formatting
from xpmc._results.estimate import Estimate, Incidental, Stopwatch
from xpmc._results.explanation import Explanation
from xpmc._results.pair_indices import PAIR_TITLES, PairIndices, index_table
from xpmc._statistics.checks.verdict import announce
from xpmc._statistics.pick_freeze import evaluations_per_pair, index_terms, pick_freeze
from .assembly import run, seed_for
from .delivery import Result
from .failed_option import read_failed
from .index_interpolant import Fit, fitted, resumed
from .integrals import read_target
from .options import DEFAULT_CAP, DEFAULT_N, read_method, read_tolerance, with_hints
from .studies.choice import Unsuited, is_short, set_aside_if_outgrown

_LEAST_PAIRS = 4
_INTERPOLATION_SHARE, _MOST_INTERPOLATED = 0.6, 2**18


class Sensitivity(Record):
    """What `sensitivity` returns. It prints as a table.

    Attributes
    ----------
    first, total : Estimate of shape ``(d, *out)``
        For each input, the share of f's variance that it explains alone; and with all its interactions.
    pairs : Estimate of shape ``(d, d, *out)``, or None
        With ``second_order=True``, the share that two inputs explain together, beyond what each does alone. It is
        symmetric, with 0 on its diagonal. Two names or numbers pick a pair, as in ``pairs["load", "span"]``.
    names : tuple of str, or None
        Those of the d inputs, in order, if they were given as a dict. Constants are not among them.
    """

    first: Estimate
    total: Estimate
    pairs: Estimate | None = None
    names: Static[tuple[str, ...] | None] = None

    @property
    def _parts(self) -> list[Estimate]:
        return [part for part in (self.first, self.total, self.pairs) if part is not None]

    @property
    def n(self) -> Any:
        """Every evaluation of f."""
        return self.first.n

    @property
    def points(self) -> Any:
        """If a surrogate was fitted, the runs of f, for `known` in a later call."""
        return self.first.points

    @property
    def reliable(self) -> Array:
        with backend_of(self.first).scope():
            return functools.reduce(operator.and_, (part.reliable for part in self._parts))

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(text for part in self._parts for text in part.warnings))

    def explain(self) -> Explanation:
        """As `Estimate.explain`, for the attempt to interpolate f."""
        return self.first.explain()

    def __getitem__(self, output: Any) -> "Sensitivity":
        """The indices of one of f's outputs, by its name or its index."""
        index = output if isinstance(output, str) else (slice(None), *np.index_exp[output])
        pairs = self.pairs._of_output(output) if isinstance(self.pairs, PairIndices) else None
        return self._replace(first=self.first[index], total=self.total[index], pairs=pairs)

    def _tables(self) -> list[list[list[str]]]:
        tables = [index_table(["input", "first order", "total"], [self.first, self.total], self.names, 1)]
        return tables if self.pairs is None else [*tables, index_table(PAIR_TITLES, [self.pairs], self.names, 2)]

    def __repr__(self) -> str:
        if not hasattr(self.first._flat.value, "dtype") or self.first._is_traced() or self.first._batch_axes:
            pairs = "" if self.pairs is None else f", pairs={self.pairs!r}"
            return f"Sensitivity(first={self.first!r}, total={self.total!r}{pairs})"
        return "\n\n".join(map(formatting.text_table, self._tables())) + f"\n{self.first._note(not self.warnings)}"

    def _repr_html_(self) -> str | None:
        if self.first._batch_axes:  # a table would take the runs of a batch for inputs
            return None
        tables = self._tables()
        tables[-1].append(["", self.first._note(not self.warnings)])
        return "".join(formatting.html_table(rows, header=True) for rows in tables)


class _PickFreeze(Integrand):
    """The user's f, as a function of two of its points side by side."""

    point_shape: Static[tuple[int, ...]]
    second_order: Static[bool]
    has_denominator: ClassVar[bool] = True

    def names_in(self, target: Any) -> Names | None:
        return target.dists[0]._names

    def __call__(self, be: Backend, x: Array, args: tuple[Any, ...], batch: tuple[int, ...] = ()) -> Array:
        def f(points: Array) -> Array:
            points = points if self.names else be.xp.reshape(points, (x.shape[0], *self.point_shape))
            values = Integrand.__call__(self, be, points, args)
            if is_complex(be, values):
                raise TypeError("f must return real numbers for sensitivity; give the two parts as two outputs")
            values = values if values.dtype == be.xp.float32 else be.asarray(values)  # the type shows its round-off
            return be.copy(values)  # f may hand back the same buffer each time

        half, owners = x.shape[1] // 2, self.names.owners() if self.names else None
        return pick_freeze(be, f, x[:, :half], x[:, half:], owners)

    def ratio_terms(self, be: Backend, runs: Array) -> Array:
        return index_terms(be, runs, self.second_order, may_be_flat=True)


@with_hints
def sensitivity(
    f: Callable[..., Any],
    dist: Any,
    *,
    second_order: bool = False,
    n: float | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    level: float = 0.95,
    method: Any = "auto",
    args: Any = (),
    rng: Any = None,
    backend: Any = "auto",
    device: Any = None,
    dtype: Any = None,
    vectorized: bool = True,
    failed: float | str | None = None,
    known: Any = None,
    cov: bool = False,
    trace: bool = False,
    block_size: int | None = None,
    workers: Any = 1,
    checkpoint: Any = None,
    progress: bool | None = None,
) -> Sensitivity:
    """Sobol indices: how much of the variance of ``f(X)`` each of its independent inputs explains.

    The result has `first` and `total`, each an `Estimate` with the inputs along its first axis. For a smooth f, an
    interpolant gives most of the answer exactly. `n` counts every evaluation.
    An index may be 0, so a tolerance should include `atol`.

    Parameters
    ----------
    f : callable
        ``f(x, *args)`` takes a block of draws, one in each row, and returns shape ``(n, *out)``.
    dist : distribution, or a list or dict of them
        Its coordinates are the inputs, and must be independent. Each entry of a dict is one input, so a vector or a
        `Joint` there is a group, whose members may depend on each other.
    second_order : bool
        Also give `pairs`, the index of each pair's interaction. It costs no further evaluations.
    failed : float or "skip", optional
        The number that a NaN from f stands for, or an exception with ``vectorized=False``. Only a surrogate can
        skip them.
    known : tuple or points, optional
        Earlier runs, as for `integrate`.

    Returns
    -------
    Sensitivity

    Other Parameters
    ----------------
    n, rtol, atol, level, method, args, rng, backend, device, dtype, vectorized, cov, trace, block_size
        As for `integrate`.
    workers, checkpoint, progress
        As for `integrate`.

    References
    ----------
    See [Sobol2001]_, [Azzini2021]_.

    Examples
    --------
    >>> indices = xpmc.sensitivity(lambda x: x[:, 0] + x[:, 0] * x[:, 1], xpmc.Normal([0, 0]), rng=0)
    >>> print(indices.total.value.round(6))
    [1.  0.5]
    >>> inputs = {"wind": xpmc.Normal([0, 0, 0]), "snow": xpmc.Normal()}
    >>> indices = xpmc.sensitivity(lambda p: p["wind"].sum(axis=1) + p["snow"], inputs, rng=0)
    >>> print(indices.names, indices.first.value.round(2))
    ('wind', 'snow') [0.75 0.25]
    >>> indices = xpmc.sensitivity(lambda p: p["snow"] * (1 + p["wind"][:, 0]), inputs, second_order=True, rng=0)
    >>> print(f"{indices.pairs['wind', 'snow'].value:.2f}")
    0.50
    """
    options = dict(locals())
    dist, f = _independent(read_target("f", f, dist)), _arguments.function("f", f)
    names = None if dist._names is None else tuple(dist._names.keys)
    inputs = math.prod(dist.shape) if names is None else len(names)
    if _arguments.flag("second_order", second_order) and inputs < 2:
        raise ValueError("second_order=True needs at least two inputs; a vector in a dict counts as one")
    if isinstance(method, AdaptedState):
        raise ValueError("method must not be what another run learned, as sensitivity learns for pairs of points")
    each, is_sequential = evaluations_per_pair(inputs), read_tolerance(options) is not None
    budget = _arguments.whole_number("n", (DEFAULT_CAP if is_sequential else DEFAULT_N) if n is None else n)
    stored = None if checkpoint is None else Checkpoint(checkpoint)
    options["rng"], name = seed_for(rng, stored), None if method is None else read_method(method)._name
    if known is not None or name == Surrogate._name:
        return _delivered(_by_surrogate(f, dist, options, name), names, second_order)
    if name == "auto" and not (cov or trace or block_size) and is_short(budget, dist, stored):
        with contextlib.suppress(Unsuited):  # as under a trace
            return _delivered(_by_surrogate(f, dist, options, name), names, second_order)
    if (failures := read_failed(failed)) is not None and failures.skips:
        raise ValueError(
            "failed='skip' cannot be used with sensitivity, as the inputs are no longer independent given that the "
            "model ran. Give a number to take the place of the value, or use method='surrogate'"
        )
    has_groups = dist._names is not None and (dist._names.has_functions or inputs < dist.shape[0])
    if budget < _LEAST_PAIRS * each:
        raise ValueError(f"n is too small: {inputs} inputs need at least {_LEAST_PAIRS * each} evaluations, not {n}")
    if name == "auto":
        set_aside_if_outgrown(budget, stored)
    fit = Fit()
    # An earlier release gave groups no interpolant, so a run that it began must go on without one.
    if has_groups and name == "auto" and stored and stored.contents and stored.stored_stages() is None:
        options["method"] = None
    elif name in ("auto", "tensor"):
        share = min(int(_INTERPOLATION_SHARE * budget), DEFAULT_N // 2 if is_sequential else _MOST_INTERPOLATED)
        with claimed(stored):
            fit = resumed(stored, math.prod(dist.shape)) or fitted(f, dist, options, share, name == "tensor")
        options["method"] = fit.adapted
    settings = {"vectorized": vectorized, "point_shape": dist.shape, "second_order": second_order}
    pairs = _PickFreeze(name="f", function=f, takes_args=True, **settings)
    result = run("f", pairs, Joint._side_by_side_of([dist, dist]), options | {"n": (budget - fit.evaluations) // each})
    if rng is None and result.estimate._is_traced():
        raise ValueError(TRACED_WITHOUT_SEED)
    estimate = result.counting(fit.evaluations + (each - 1) * result.estimate.n).estimate
    is_fitted = fit.adapted is not None and not fit.adapted.is_empty
    estimate = estimate._replace(
        proposal=None,
        _learned=None,
        _method=estimate.method,
        _merged_stages=(TensorTrain.tag,) if is_fitted else estimate.stages,
        _explanation=Incidental(result.estimate._explanation.value._after(fit.explanation, each)),
        _checks=estimate._checks | (fit.checks or {}),
        _seconds=Stopwatch(estimate._seconds.seconds + fit.seconds),
    )
    return _delivered(result._replace(estimate=estimate), names, second_order)


def _by_surrogate(f: Any, dist: Distribution, options: dict[str, Any], method: str | None) -> Result:
    owners = range(math.prod(dist.shape)) if dist._names is None else dist._names.owners()
    if method in ("auto", Surrogate._name):
        options = options | {"method": Surrogate(tuple(owners), options["second_order"])}
    return run("f", f, dist, options)


def _delivered(result: Result, names: tuple[str, ...] | None, second_order: bool) -> Sensitivity:
    estimate, every = result.estimate, result.placed()._flat
    layout = estimate._layout
    first, total = (every[i]._replace(_layout=layout, points=estimate.points) for i in (0, 1))
    indices = Sensitivity(first=first, total=total, names=names)
    if second_order:
        indices = indices._replace(pairs=PairIndices._of(every[2:]._replace(_layout=layout), names))
    announce(() if estimate._is_traced() or bool(estimate.reliable) else indices.warnings)
    return indices


def _independent(dist: Distribution) -> Distribution:
    if isinstance(dist, Joint) and dist._names is not None:
        if isinstance(part := dist.dists[0], Hierarchy):
            key = next(key for key, own in zip(dist._names.keys, part.functions, strict=True) if own)
            raise ValueError(
                f"dist[{key!r}] depends on other inputs, and Sobol indices need independent ones. Put it in an inner "
                "dict with those, which is one input; or draw its noise as an input, and build it from that inside f"
            )
        if dist.correlation is not None:
            raise ValueError(
                "dist must have independent inputs for Sobol indices, and correlation ties these. Give a Joint of the "
                "tied ones as one value of a dict, where it is one input"
            )
        return dist
    if isinstance(dist, MultivariateNormal) and not is_traced(dist.cov):
        variances = np.diag(cov := on_host(dist.cov))
        if np.count_nonzero(cov) == len(cov) and variances.all():
            return Normal(dist.mean, np.sqrt(variances))
    if dist._has_weighted_draws or not dist._is_product:
        raise ValueError(
            f"dist must have independent inputs for Sobol indices, and those of this {type(dist).__name__} are not "
            "known to be. Pass a list with each input's own distribution, and build any dependence inside f"
        )
    return dist
