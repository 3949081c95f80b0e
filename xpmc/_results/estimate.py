"""The result of every estimator."""

import functools
import math
import operator
import pickle
from typing import TYPE_CHECKING, Any, ClassVar, Protocol, Self

import numpy as np

from xpmc import _arguments
from xpmc._backends import Array, Backend, Record, Static, backend_of, map_leaves
from xpmc._backends.trees import is_traced, traced_leaves
from xpmc._statistics.checks.verdict import Checks, announce, any_failed, warnings_of
from xpmc._statistics.intervals import Basis, interval
from . import formatting, indexing
from .by_name import ByName, cov_by_name, figures_by_name
from .explanation import Explanation
from .figures import Diagnostics, Trace  # released pickles look for them here
from .formulas import Formulas
from .layout import Layout, by_name, label

_NAMES_ELSEWHERE = {
    **dict.fromkeys(("mean", "integral", "estimate", "result", "solution"), "value"),
    **dict.fromkeys(("sdev", "std", "error", "standard_error"), "stderr"),
    **dict.fromkeys(("neval", "nfev", "n_total"), "n"),
    **dict.fromkeys(("success", "Q"), "reliable"),
    **dict.fromkeys(("confidence_interval", "ci"), "interval"),
}
_NOT_ONE_RUN = (
    "This estimate has no record of a run. If it combines several, call explain() on each, as on the levels of a "
    "multilevel estimate. Your own draws, an argument of jit and a pickle from an older xpmc have no record."
)


class Incidental:
    """A value that an estimate carries along. All compare equal, so that it never changes a pytree's structure."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Incidental)

    def __hash__(self) -> int:
        return 0


class Stopwatch(Incidental):
    """The wall time of a run, which is NaN under a trace."""

    def __init__(self, seconds: float = math.nan) -> None:
        self.seconds = seconds


class Learned(Protocol):
    """What an estimate needs to know of the stages that its run learned."""

    tags: tuple[str, ...]
    method: str
    is_empty: bool

    def settled(self) -> Self: ...


class Estimate(Formulas, Record):
    """A value with its standard error, and a verdict on whether to trust them.

    It is immutable, picklable and a JAX pytree, and ``float(est)`` gives its value. ``est[i]`` and
    ``est["name"]`` are some of its outputs, with their own verdict. Arithmetic carries the error along. Between two
    estimates it needs independent seeds; for outputs of one run, use `apply`.

    Attributes
    ----------
    value, stderr : array
        Shaped like one output of the integrand, and dicts if it returns one. For a complex value, `stderr` is the
        root mean square distance from the truth.
    backend : str
    diagnostics : Diagnostics
    coefficients : array of shape ``(controls, *out)``, or None
        The β of the control variates.
    log_normalizer : Estimate or None
        The log of the integral of an `Unnormalized` density.
    proposal : distribution or None
        A learned map as a distribution, which `proposal=` accepts for a related integrand. Where the first stage is
        no map, it is None on NumPy and the identity elsewhere; for a batch of boxes it is None. A pickle leaves it
        out if it maps a distribution that cannot be pickled.
    cov : array of shape ``(*out, *out)``, or None
        The covariance of the value's entries, with ``cov=True``.
    trace : Trace or None
        The running estimate, with ``trace=True``.
    points : KeptPoints or None
        The run's evaluations, with ``keep=True``. A formula, a merge and a JAX transformation give None. A surrogate
        always gives its runs here, unweighted, as ``x`` and ``values``.
    levels : tuple of Estimate, or None
    cost : float or None
        From `multilevel`: each level's own estimate, and the work that was done.

    References
    ----------
    See [Vehtari2024]_.

    Examples
    --------
    >>> est = xpmc.integrate(np.exp, 0, 1, method="plain", rng=0)
    >>> print(est)
    1.7146 ± 0.0019 (plain, n=65,536)
    >>> print(f"{est.value:.4f} {est.stderr:.4f}", est.reliable)
    1.7146 0.0019 True
    """

    _formerly: ClassVar[dict[str, str]] = {"_findings": "_checks"}
    value: Array = ByName()
    stderr: Array = ByName()
    backend: Static[str]
    diagnostics: Diagnostics = figures_by_name("tail_index", "variance_ratio", "ess")
    coefficients: Array = ByName()
    log_normalizer: "Estimate | None" = None
    proposal: Any = None
    cov: Array = ByName(cov_by_name)
    trace: Trace | None = figures_by_name("value", "stderr")
    levels: "tuple[Estimate, ...] | None" = None
    cost: float | None = None
    points: Static[Any] = None
    _layout: Static[Layout | None] = None
    _basis: Basis
    _checks: Checks
    _part_errors: Array | None = None
    """For a complex value, the errors of its two parts as one complex number."""
    _residuals: Array | None = None
    """Under a trace, (groups, *out): what independent groups of points add to the error. `grad` differentiates them."""
    _method: Static[str] = ""
    _learned: Learned | None = None
    _merged_stages: Static[tuple[str, ...]] = ()
    _fixed_n: Static[int | None] = None
    _traced_n: Array | None = None
    _fixed_seed: Static[Any] = None
    _key: Array | None = None
    _seconds: Static[Stopwatch] = Stopwatch()
    _explanation: Static[Incidental] = Incidental(None)
    _sources: Static[tuple[Any, ...]] = ()
    """With `_source_keys`, the `Seeds` of the runs that went into this one."""
    _source_keys: tuple[Array, ...] = ()

    @property
    def _flat(self) -> "Estimate":
        """With any named outputs side by side along a last axis."""
        return self if self._layout is None else self._replace(_layout=None)

    @property
    def _batch_axes(self) -> int:
        """How many leading axes `vmap` has added."""
        return max(check.failed.ndim - check.axes for check in self._checks.values())

    def _announced(self) -> "Estimate":
        """This estimate, after warning of anything wrong with it that can be seen from here."""
        if not self._is_traced() and not bool(self.reliable):
            announce(self.warnings)
        return self

    if not TYPE_CHECKING:  # or any name would pass for an attribute

        def __getattr__(self, name: str) -> Any:
            hint = f"; use .{_NAMES_ELSEWHERE[name]}" if name in _NAMES_ELSEWHERE else ""
            raise AttributeError(f"an Estimate has no attribute {name!r}{hint}", name=name, obj=self)

    def _labelled(self, be: Backend, **labels: Any) -> "Estimate":
        """This estimate as users get it: with its run's labels."""
        if self.log_normalizer is not None:
            labels["log_normalizer"] = self.log_normalizer._labelled(be, **labels)
        if self.levels is not None:
            labels["levels"] = tuple(level._labelled(be, backend=be.name) for level in self.levels)
        flat = self._flat
        return self._replace(value=be.as_result(flat.value), stderr=be.as_result(flat.stderr), **labels)

    def __getstate__(self) -> dict[str, Any]:
        try:
            pickle.dumps(self.proposal)
        except (pickle.PicklingError, AttributeError, TypeError):
            return {**self.__dict__, "proposal": None}
        return self.__dict__

    def __setstate__(self, fields: dict[str, Any]) -> None:
        # Pickles from before `learned` hold whether "auto" kept a map.
        if (kept := fields.pop("_adapted", None)) is not None:
            kept = backend_of(kept).to_host(kept)
            fields["_method"] = "vegas" if kept.all() else "auto" if kept.any() else "sobol"
        super().__setstate__(fields)

    @property
    def n(self) -> Any:
        """The evaluations really made, the pilot included. An array only if a traced run chose when to stop."""
        return self._traced_n if self._fixed_n is None else self._fixed_n

    @property
    def method(self) -> str:
        """The method that ran. It reads "auto" only while traced, or for a batch that chose differently."""
        return self._method if self._learned is None else self._learned.method

    @property
    def stages(self) -> tuple[str, ...]:
        """What was learned and used, in that order. Under a trace, or for a batch, all that may be in use."""
        return self._merged_stages if self._learned is None else self._learned.tags

    @property
    def learned(self) -> Any:
        """The `stages` themselves, or None. As `method`, they serve a related integrand with no pilot."""
        return None if self._learned is None or self._learned.is_empty else self._learned.settled()

    @property
    def seed(self) -> Any:
        """What to pass as `rng` to repeat the run; None if no random numbers were drawn."""
        return self._fixed_seed if self._key is None else self._key

    @property
    def reliable(self) -> Array:
        """Whether every check passed, as a boolean array that also works under `jit` and `vmap`."""
        with backend_of(self._flat.stderr).scope():
            return ~any_failed(self._checks.values())

    @property
    def _failing(self) -> Array:
        """For each flat output of one run, whether a check that concerns it failed."""
        be, shape = backend_of(self._flat.stderr), self._flat.value.shape
        with be.scope():
            return be.xp.broadcast_to(functools.reduce(operator.or_, (c.failed for c in self._checks.values())), shape)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Why the estimate is not reliable, in words; empty if it is."""
        if self._is_traced():
            raise TypeError(
                "warnings need concrete values: use .reliable here, or return the Estimate and read them outside"
            )
        return self._explained(self._checks)

    def _explained(self, checks: Checks) -> tuple[str, ...]:
        shape = tuple(self._flat.value.shape)
        has_several = self._layout is not None or math.prod(shape) > 1
        return warnings_of(checks, shape, functools.partial(label, self._layout) if has_several else None)

    def explain(self) -> Explanation:
        """Why the run used the stages that it did, and how it spent its evaluations.

        Under a JAX trace it tells what is known before the run. A traced estimate that has been returned also tells
        which stage was kept; for a batch, that is every stage that any of its runs kept.

        Returns
        -------
        Explanation
            It prints as a table.

        Examples
        --------
        >>> why = xpmc.probability(lambda z: z > 5, xpmc.Normal(), rng=0).explain()
        >>> [row.stage for row in why.decisions if row.outcome == "kept"]
        ['mixture']
        """
        found = self._explanation.value or Explanation(_NOT_ONE_RUN)
        if self._explanation.value is None or is_traced(self.n):
            return found
        found = found._with_rest("estimate", int(np.max(backend_of(self.n).to_host(self.n))))
        return found if self._is_traced() else found._settled(self.stages)

    def _split(self) -> tuple[list[Any], tuple[Any, ...]]:
        """JAX gets no `points`, as it could hand them to another estimate of the same structure."""
        children, (names, settings) = super()._split()
        return children, (names, tuple(setting for setting in settings if setting[0] != "points"))

    @classmethod
    def _join(cls, layout: tuple[Any, ...], children: Any) -> Self:
        """`jit` gives all arguments of one structure the first one's settings, so their explanations are dropped."""
        estimate = super()._join(layout, children)
        is_argument = not math.isnan(estimate._seconds.seconds) and is_traced(vars(estimate)["value"])
        return estimate._replace(_explanation=cls._explanation) if is_argument else estimate

    def __getitem__(self, index: Any) -> "Estimate":
        with backend_of(self._flat.stderr).scope():
            if self._layout is None:
                return indexing.indexed(self, index)
            return indexing.named(self._flat, self._layout, index)

    def interval(
        self, level: float = 0.95, *, kind: str | None = None, bounds: Any = None, std: float | None = None
    ) -> tuple[Array, Array]:
        """A confidence interval ``(low, high)`` for each output, and each part of a complex one.

        Parameters
        ----------
        level : float
            The confidence, between 0 and 1.
        kind : str, optional
            By default Student's t on the method's degrees of freedom, or Wilson's interval for plain
            hit-or-miss. Also "normal", "t", "wilson" and "clopper-pearson", and the guarantees
            "chebyshev", "hoeffding" and "bernstein", which count the method's independent units.
        bounds : (low, high), optional
            For "hoeffding" and "bernstein": limits on the terms that are averaged, which are f times
            any volume and weight. Bounds that the data break are refused, or give NaN under a trace.
        std : float, optional
            For "normal" and "chebyshev": a known standard deviation of one unit. Chebyshev's interval
            is a guarantee only with it.

        Returns
        -------
        low, high : arrays shaped like the value

        Examples
        --------
        >>> low, high = xpmc.integrate(np.exp, 0, 1, method="plain", rng=0).interval(0.99)
        >>> print(f"{low:.3f} {high:.3f}")
        1.710 1.720
        """
        if self._layout is not None:
            low, high = self._flat.interval(level, kind=kind, bounds=bounds, std=std)
            return by_name(self._layout, low), by_name(self._layout, high)
        level, be = _arguments.confidence_level(level), backend_of(self.value, self.stderr)
        # Under vmap the per-run figures gain leading axes, which must line up with the value's.
        basis = map_leaves(lambda leaf: self._aligned(be.asarray(leaf)), self._basis)
        with be.scope():
            if self._part_errors is None:
                low, high = interval(be, self.value, self.stderr, basis, level, kind, bounds, std)
            else:
                (low, high), (low_imag, high_imag) = (
                    interval(be, part(self.value), part(self._part_errors), basis, level, kind, bounds, std)
                    for part in (be.xp.real, be.xp.imag)
                )
                low, high = low + 1j * low_imag, high + 1j * high_imag
        return be.as_result(low), be.as_result(high)

    def _aligned(self, array: Array) -> Array:
        return array[(..., *[None] * (self.value.ndim - array.ndim))]

    def required_n(self, stderr: float) -> Any:
        """The evaluations that would bring every output's standard error down to `stderr`.

        It assumes that the error falls as 1/√n, so it is an upper estimate for Sobol points and fine strata.

        Parameters
        ----------
        stderr : float

        Returns
        -------
        int

        Examples
        --------
        >>> round(xpmc.integrate(np.exp, 0, 1, method="plain", rng=0).required_n(1e-3), -4)
        240000
        """
        if self._layout is not None:
            return self._flat.required_n(stderr)
        target, be = _arguments.positive_number("stderr", stderr), backend_of(self.stderr)
        if self._is_traced():
            return be.xp.ceil(be.asarray(self.n) * (be.xp.max(self.stderr) / target) ** 2)
        needed = float(np.max(be.to_host(self.n))) * (float(np.max(be.to_host(self.stderr))) / target) ** 2
        if not math.isfinite(needed):
            raise ValueError("this estimate has no finite standard error to plan from; see its warnings")
        return max(math.ceil(needed), 2)

    def __float__(self) -> float:
        if self._layout is not None or math.prod(self.value.shape) != 1 or self._part_errors is not None:
            raise TypeError("only an estimate of one real number converts to float; use .value")
        return float(self.value[(0,) * self.value.ndim])

    def __complex__(self) -> complex:
        return complex(self.value)

    def __format__(self, spec: str) -> str:
        return f"{float(self):{spec}} ± {float(self.stderr):{spec}}" if spec else repr(self)

    def _is_traced(self) -> bool:
        return bool(traced_leaves([vars(self)["value"], *[check.failed for check in self._checks.values()]]))

    def _lines(self) -> list[tuple[str, str]]:
        be, flat = backend_of(self._flat.value), self._flat
        return formatting.entries(
            be.to_host(flat.value), be.to_host(flat.stderr), functools.partial(label, self._layout)
        )

    def _brief(self) -> str:
        lines = self._lines()
        return lines[0][1] + (" …" if len(lines) > 1 else "")

    def _method_text(self) -> str:
        return (
            f"{self.method} with {' + '.join(self.stages)}" if self.stages not in ((), (self.method,)) else self.method
        )

    def _count_text(self) -> str:
        counts = np.asarray(self._fixed_n or backend_of(self.n).to_host(self.n))
        return f"{counts.max():,.0f}" if counts.min() == counts.max() else f"up to {counts.max():,.0f}"

    def _failures_text(self) -> str:
        """Empty unless the model failed. For a batch of runs, it gives the largest probability."""
        if (failed := self._flat.diagnostics.failed) is None:
            return ""
        percents = 100 * np.asarray(backend_of(failed).to_host(failed))
        most = f"{percents.max():.{2 if percents.max() < 10 else 3}g}%"
        return "" if not percents.max() > 0 else most if percents.min() == percents.max() else f"up to {most}"

    def _note(self, is_reliable: bool) -> str:
        failures = self._failures_text()
        parts = self._method_text(), f"n={self._count_text()}", failures and f"{failures} failed"
        return f"({', '.join(filter(None, parts))}{'' if is_reliable else ', unreliable'})"

    def __repr__(self) -> str:
        if not hasattr((flat := self._flat).value, "dtype") or self._is_traced():
            return f"Estimate(value={flat.value!r}, stderr={flat.stderr!r})"
        note = self._note(not self.warnings)
        if flat.value.ndim == 0:
            return f"{self._lines()[0][1]} {note}"
        return f"{formatting.text_table(self._lines())}\n{note}"

    def _repr_html_(self) -> str:
        rows = [("value" if index == "[]" else index, text) for index, text in self._lines()]
        rows += [("method", f"{self._method_text()} on {self.backend}"), ("evaluations", self._count_text())]
        rows += [("failed", failures)] if (failures := self._failures_text()) else []
        return formatting.html_table(rows + ([("warning", text) for text in self.warnings] or [("reliable", "yes")]))
