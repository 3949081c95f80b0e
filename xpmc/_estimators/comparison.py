"""A table of several estimates of one quantity."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from xpmc._distributions.parameters import on_host
from xpmc._results import formatting
from xpmc._results.estimate import Estimate


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """What `compare` returns. It prints as a table.

    Attributes
    ----------
    estimates : dict
    per_evaluation, per_second : dict
        For each name, how many times less variance it has than the first for the same evaluations, and
        for the same time. Variances are summed over outputs. Runs that were not timed give NaN.
    """

    estimates: dict[Any, Estimate]
    per_evaluation: dict[Any, float]
    per_second: dict[Any, float]

    def _rows(self) -> list[list[str]]:
        rows = [["", "value ± error", "n", "variance reduction per evaluation", "per second", ""]]
        for name, estimate in self.estimates.items():
            gains = (_times(gain[name]) for gain in (self.per_evaluation, self.per_second))
            verdict = "unreliable" if estimate.warnings else ""
            rows.append([str(name), estimate._brief(), estimate._count_text(), *gains, verdict])
        return rows

    def __repr__(self) -> str:
        return formatting.text_table(self._rows())

    def _repr_html_(self) -> str:
        return formatting.html_table(self._rows(), header=True)


def _times(gain: float) -> str:
    return "–" if math.isnan(gain) else f"{gain:,.0f}×" if 100 <= gain < 1e6 else f"{gain:.3g}×"


def check_estimates(name: str, estimates: Any) -> None:
    for estimate in estimates:
        if not isinstance(estimate, Estimate):
            raise TypeError(f"{name} must each be an Estimate, not {type(estimate).__name__}")
        if estimate._is_traced():
            raise TypeError(f"{name} must be concrete; return them from jit, vmap or grad first")
    if len(shapes := {estimate._layout or tuple(estimate.value.shape) for estimate in estimates}) > 1:
        raise ValueError(f"{name} must be of one quantity, but their shapes are {sorted(shapes, key=str)}")


def compare(estimates: Mapping[Any, Estimate]) -> Comparison:
    """A table of named estimates, with each one's variance reduction against the first.

    Parameters
    ----------
    estimates : dict
        Names, and estimates of one quantity.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> runs = {m: xpmc.integrate(np.exp, 0, 1, method=m, rng=0) for m in ("plain", "antithetic")}
    >>> round(xpmc.compare(runs).per_evaluation["antithetic"], -1)
    30.0
    """
    if not isinstance(estimates, Mapping) or not estimates:
        raise TypeError("estimates must be a dict of names and estimates, as in {'plain': a, 'sobol': b}")
    check_estimates("estimates", estimates.values())
    errors = np.array([np.hypot.reduce(on_host(e._flat.stderr).astype(float), axis=None) for e in estimates.values()])

    def gains(costs: list[float]) -> dict[Any, float]:
        with np.errstate(all="ignore"):
            return dict(zip(estimates, ((errors[0] / errors) ** 2 * costs[0] / np.array(costs)).tolist(), strict=True))

    counts = [float(np.max(on_host(estimate.n))) for estimate in estimates.values()]
    return Comparison(dict(estimates), gains(counts), gains([e._seconds.seconds for e in estimates.values()]))
