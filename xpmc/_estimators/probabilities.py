"""Read the `p` of a quantile or a shortfall."""

from typing import Any

import numpy as np

from xpmc._backends import backend_of
from xpmc._backends.trees import is_traced
from xpmc._distributions.parameters import LEVEL, checked, on_host, shape_of
from xpmc._engine.reports.quantile_report import Quantiles


def read_probabilities(name: str, p: Any, normalizes: bool) -> Quantiles:
    p = checked("p", p, LEVEL)
    if 0 in (shape := shape_of(p)):
        raise ValueError("p must hold at least one probability")
    # In float64 on the host, since float32 could not tell a far upper tail from none.
    xp, p = (backend_of(p).xp, p.reshape(-1)) if is_traced(p) else (np, on_host(p).astype(float).reshape(-1))
    is_upper = (p > 0.5) | (name == "shortfall")
    shares = xp.where(is_upper, 1 - p, p)
    least = (1.0 if is_traced(p) else float(shares[is_upper == side].min(initial=1)) for side in (False, True))
    return Quantiles(
        name=name, normalizes=normalizes, shape=shape, shares=shares, is_upper=is_upper, least_shares=tuple(least)
    )
