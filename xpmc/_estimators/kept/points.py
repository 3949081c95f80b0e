"""The evaluations of a run, as users get them."""

import copy
import functools
import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from xpmc import _arguments
from xpmc._backends import Array, Backend
from xpmc._backends.select import host_of, is_under_jit, select
from xpmc._backends.streams import open_stream, record_seed
from xpmc._backends.trees import traced_leaves
from xpmc._engine.evaluation.integrand import Integrand, NewForm
from xpmc._engine.evaluation.room import MOST_KEPT
from xpmc._engine.job import RESAMPLING
from xpmc._engine.keeping import Kept
from xpmc._engine.tolerance import widened_for_stopping
from xpmc._results.estimate import Estimate
from xpmc._results.indexing import picked, positions_in
from xpmc._results.layout import by_name
from xpmc._statistics.checks.verdict import Check, Checks, announce
from xpmc._statistics.systematic import resampled_rows, too_many_draws
from ..bin_edges import read_bins
from ..delivery import Result
from ..probabilities import read_probabilities
from .reweighing import Reweighing

_LABELS = "_method", "_learned", "_fixed_n", "_traced_n", "_fixed_seed", "_key", "_seconds", "_explanation"
_MOST_REPEATS = 2  # draws for each effective point; with more, most of their scatter comes from the points themselves
_TRACED = "est.points cannot be used under jit, vmap or grad; use it outside them, or work with its x and weights"


class KeptPoints:
    """The evaluations of a run with ``keep=True``, and estimates from them that need no further call of f.

    Under a `Posterior`, an `Unnormalized` density or ``given=``, the weights stand for that distribution, whatever f
    is, and sum to 1. Otherwise they stand for the integrand: f times any density. They then have the sign of f, and sum
    to the run's value; or with ``log=True`` or ``failed="skip"``, to 1. Each output of f then has its own, and
    ``est[i].points`` picks one.

    Examples
    --------
    >>> posterior = xpmc.Posterior(xpmc.Normal(), lambda x: -2 * (x - 1) ** 2)
    >>> points = xpmc.expect(lambda x: x, posterior, keep=True, rng=0).points
    >>> print(f"{points.weights.sum():.3f} {points.weights @ points.x:.3f}")
    1.000 0.800
    """

    def __init__(self, result: Result, is_sequential: bool) -> None:
        self._kept: Kept = result.estimate.points
        self._run = result.estimate._flat._replace(points=None, proposal=None, cov=None, trace=None)
        self._backend, self._layout, self._is_sequential = result.backend, result.estimate._layout, is_sequential
        self._outputs = positions_in(self._run)
        """The flat positions of the run's outputs that these points belong to."""
        self._is_whole = True

    def _for_user(self, x: Array, be: Backend) -> Any:
        """Flat points on the host, as f got them on `be`. All points that reach a user pass through here."""
        if (names := self._kept.names) is None:
            return _placed(be, x)
        with be.scope():
            return names.shown(be, _placed(be, x))

    @functools.cached_property
    def x(self) -> Any:
        """The points, along the first axis, as f got them. Those of the pilot come first."""
        return self._for_user(_frozen(self._kept.x), self._backend)

    @functools.cached_property
    def values(self) -> Any:
        """What f returned at each point, for all its outputs: before any `below` or `above`, and as logs with `log`."""
        values = _placed(self._backend, _frozen(self._kept.values))
        return values if self._layout is None else by_name(self._layout, values)

    @functools.cached_property
    def weights(self) -> Any:
        """One for each point, and 0 for the pilot's. They are shaped like `values` if each output has its own."""
        kept, be = self._kept, host_of(self._backend)
        is_shared = len(kept.weights) == 1
        rows = np.zeros(1, int) if is_shared else self._outputs.ravel()
        with be.scope():
            own = kept.weights[rows].T
            own = own / np.sum(own, axis=0) if self._sum_to_one else be.ldexp(own / len(own), kept.exponent[rows])
        weights = np.concatenate([np.zeros((len(self) - len(own), len(rows)), own.dtype), own])
        weights = _placed(self._backend, _frozen(weights.reshape(-1, *(() if is_shared else self._outputs.shape))))
        return weights if is_shared or self._layout is None or not self._is_whole else by_name(self._layout, weights)

    def mean(
        self, g: Callable[..., Any], *, normalize: bool = True, cov: bool = False, vectorized: bool = True
    ) -> Estimate:
        """The mean of ``g(x)`` under the posterior, or the normalised integrand.

        Parameters
        ----------
        g : callable
            Takes a block of points, as f does, and returns an array, a list or a dict.
        normalize : bool
            If False, the result is the integral of g times the integrand.
        cov, vectorized : bool
            As for `integrate`.

        Returns
        -------
        Estimate
            It has its own warnings, and those of the run.

        Examples
        --------
        >>> points = xpmc.integrate(lambda x: 6 * x, 0, 1, keep=True, rng=0).points
        >>> print(f"{points.mean(lambda x: x).value:.3f} {points.mean(lambda x: x, normalize=False).value:.3f}")
        0.667 2.000
        """
        normalize = self._normalizes(normalize)
        return self._estimate(g, cov, vectorized, None, lambda terms: terms.mean(normalize)).delivered()

    def quantile(self, g: Callable[..., Any], p: Any, *, cov: bool = False, vectorized: bool = True) -> Estimate:
        """The `p`-quantile of ``g(x)`` under the posterior, or the normalised integrand. That must have one sign.

        Parameters
        ----------
        g : callable
        p : float or sequence
            Strictly between 0 and 1.
        cov, vectorized : bool
            As for `integrate`.

        Returns
        -------
        Estimate
            Of shape ``(*p.shape, *out)``.

        Examples
        --------
        >>> points = xpmc.integrate(lambda x: 6 * x, 0, 1, keep=True, rng=0).points
        >>> print(points.quantile(lambda x: x, [0.25, 0.81]).value.round(3))
        [0.5 0.9]
        """
        if self._is_signed():
            raise ValueError("quantile needs weights of one sign, and f has both; use histogram, or make f positive")
        return self._quantile(g, p, cov, vectorized).delivered()

    def histogram(
        self, g: Callable[..., Any], edges: Any, *, normalize: bool = True, cov: bool = False, vectorized: bool = True
    ) -> Estimate:
        """The share of the posterior, or of the integral, in each bin of ``g(x)``.

        Parameters
        ----------
        g : callable
            Returns one number for each point, or several for a histogram in several dimensions.
        edges : array, or a list of them
            As for the `bins` of `integrate`.
        normalize : bool
            If False, the result is the integral within each bin.
        cov, vectorized : bool
            As for `integrate`.

        Returns
        -------
        Estimate
            With an axis for each set of edges, and a verdict for each bin.

        Examples
        --------
        >>> points = xpmc.integrate(lambda x: 6 * x, 0, 1, keep=True, rng=0).points
        >>> print(points.histogram(lambda x: x, [0, 0.5, 1]).value.round(3))
        [0.25 0.75]
        """
        return self._histogram(g, edges, normalize, cov, vectorized).delivered()

    def resample(self, n: float, *, signs: bool = False, rng: Any = None) -> Any:
        """`n` draws of equal weight, in random order. Each is one of the points, so some may repeat.

        It warns if `n` is over twice the effective number of points, or if the run was unreliable.

        Parameters
        ----------
        n : int
        signs : bool
            Draw by the sizes of the weights, and return their signs too. Weights of both signs need this. Each draw
            then stands for its sign times ``abs(weights).sum() / n``.
        rng
            As for `integrate`.

        Returns
        -------
        array of shape ``(n, *point)``
            With `signs`, a pair of that and an array of +1 and −1.

        Examples
        --------
        >>> points = xpmc.integrate(lambda x: x, -1, 3, keep=True, rng=0).points
        >>> events, signs = points.resample(10_000, signs=True, rng=1)
        >>> print(events.shape, f"{signs.mean():.1f}")
        (10000,) 0.8
        """
        count, signs, kept = _arguments.whole_number("n", n), _arguments.flag("signs", signs), self._kept
        if is_under_jit() or traced_leaves(rng):
            raise ValueError(_TRACED)
        if count * kept.x[0].size > MOST_KEPT:
            raise ValueError(f"n is too large: resample returns at most {MOST_KEPT:,} numbers in one call")
        if self._is_signed() and not signs:
            raise ValueError("the weights have both signs, so the draws need signs too; pass signs=True for both")
        weights, doubts = kept.weights[self._output()], self._run._explained(self._inherited())
        if not 0 < np.sum(abs(weights)) < math.inf:
            raise ValueError(f"there is nothing to draw from, as the weights are 0 or not finite. {' '.join(doubts)}")
        be = select("numpy")[0]  # a running sum in float32 would lose the small weights
        stream = open_stream(record_seed(rng), select(others=rng)[0]).on(be).child(RESAMPLING)
        # Every so many points of a net or a grid lie close together, so their own order would bias the draws.
        order = np.argsort(stream.child(0).uniform(weights.shape))
        rows, worth = resampled_rows(be, be.asarray(abs(weights[order])), stream.child(1), count)
        announce(doubts)
        if count > _MOST_REPEATS * worth:
            announce([too_many_draws(count, worth, "raise the run's n")])
        draws = self._for_user(kept.x[-len(weights) :][order[rows]], self._backend)
        return (draws, _placed(self._backend, np.sign(weights[order[rows]]))) if signs else draws

    def __len__(self) -> int:
        return len(self._kept.x)

    def __repr__(self) -> str:
        weighted = self._kept.weights.shape[1]
        subject = "the integrand"
        if self._kept.estimand.ratio and not self._kept.are_of_integrand:
            subject = "the posterior" if self._kept.estimand.normalized else "the distribution under the condition"
        return f"KeptPoints({weighted:,} weighted for {subject}, and {len(self) - weighted:,} from the pilot)"

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("x", "values", "weights")}

    def _picked(self, positions: Array) -> Self:
        """For some outputs of the estimate that holds these points."""
        other = copy.copy(self)
        other._outputs, other._is_whole = np.asarray(self._outputs.ravel()[positions]), False
        return other

    @property
    def _sum_to_one(self) -> bool:
        return self._kept.estimand.ratio or self._kept.estimand.log

    def _normalizes(self, normalize: Any) -> bool:
        if not (normalize := _arguments.flag("normalize", normalize)) and self._sum_to_one:
            raise ValueError("normalize=False cannot be used here, as the weights sum to 1; leave it out")
        return normalize

    def _output(self) -> int:
        """The row of the weights to use."""
        if len(self._kept.weights) > 1 and self._outputs.size > 1:
            raise ValueError(
                "each output of f has weights of its own, so pick one first, as in est[0].points or "
                "est['name'].points; for points under dist itself, let f return 1.0"
            )
        return self._outputs.item() if len(self._kept.weights) > 1 else 0

    def _is_signed(self) -> bool:
        """Whether the weights have both signs, beyond round-off."""
        weights = self._kept.weights[self._output()]
        parts = np.sum(weights, where=weights > 0), -np.sum(weights, where=weights < 0)
        return bool(min(parts) > self._backend.eps * max(parts))

    def _ends(self) -> tuple[Array, Array]:
        """The range of each flat coordinate, over the points that have weight. One that is fixed gets no ends."""
        weights = self._kept.weights[self._output()]
        x = self._kept.x[-len(weights) :][weights != 0].reshape(-1, self._kept.x[0].size).astype(float)
        low, high = np.min(x, axis=0, initial=math.inf), np.max(x, axis=0, initial=-math.inf)
        return np.where(low < high, low, -math.inf), np.where(low < high, high, math.inf)

    def _quantile(self, g: Any, p: Any, cov: bool = False, vectorized: bool = True) -> Result:
        """Under the sizes of the weights."""
        if traced_leaves(p):
            raise ValueError(_TRACED)
        report = read_probabilities("quantile", p, normalizes=True).bound(host_of(self._backend))
        return self._estimate(g, cov, vectorized, report.name, lambda terms: terms.quantile(report))

    def _histogram(
        self, g: Any, edges: Any, normalize: bool = True, cov: bool = False, vectorized: bool = True
    ) -> Result:
        if traced_leaves(edges):
            raise ValueError(_TRACED)
        report, normalize = read_bins((_arguments.function("g", g), edges), bool(cov))[1], self._normalizes(normalize)
        report = self._backend.to_host_all(report).bound(host_of(self._backend))
        return self._estimate(g, cov, vectorized, report.name, lambda terms: terms.histogram(report, normalize))

    def _estimate(
        self, g: Any, cov: bool, vectorized: bool, report: str | None, read: Callable[[Reweighing], Estimate]
    ) -> Result:
        g, host = _arguments.function("g", g), host_of(self._backend)
        cov, vectorized = _arguments.flag("cov", cov), _arguments.flag("vectorized", vectorized)
        be = self._backend if vectorized else host
        if is_under_jit():
            raise ValueError(_TRACED)

        def on_host(x: Array) -> Any:
            with be.scope():
                if traced_leaves(result := be.call_user(g, self._for_user(x, be))):
                    raise ValueError(_TRACED)
                return self._backend.to_host_all(result)

        def attempt(function: Integrand) -> Estimate:
            terms = Reweighing(host, self._kept, self._output(), lambda x: function(host, x, ()), cov)
            return read(terms)._replace(_layout=None if report == "bins" else function.layout)

        function = Integrand(name="g", function=on_host, takes_args=False, vectorized=vectorized)
        with host.scope():
            try:
                estimate = attempt(function)
            except NewForm as new:
                estimate = attempt(function._replace(form=new.form))
            if self._is_sequential:
                estimate = widened_for_stopping(host, estimate, self._kept.groups)
        call = self._run._checks["not_finite"].call._replace(report=report)
        checks = self._inherited() | {name: check.of_call(call) for name, check in estimate._checks.items()}
        labels = {name: getattr(self._run, name) for name in _LABELS}
        diagnostics = estimate._flat.diagnostics._with_failures_of(self._run.diagnostics)
        return Result(
            estimate._replace(_checks=checks, diagnostics=diagnostics)._labelled(host, **labels), self._backend
        )

    def _inherited(self) -> Checks:
        """The checks that the run failed for these outputs, or for its evidence. Each now concerns every output."""
        runs, found = (picked(self._run, self._outputs), self._run.log_normalizer), {}
        for i, run in enumerate(runs):
            for name, check in () if run is None else run._checks.items():
                if np.any(check.failed):
                    own = (np.ravel(figure)[np.argmax(check.failed)] for figure in check.own_figures)
                    found[f"{name} of run {i}"] = Check(np.asarray(True), *own, *check.figures).of_call(check.call)
        return found


def _frozen(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view


def _placed(be: Backend, array: Array) -> Array:
    """Other libraries may share the memory of a NumPy array, and know no read-only flag, so they get a copy."""
    if be is host_of(be):
        return array
    with be.scope():
        return be.adopt(np.array(array))
