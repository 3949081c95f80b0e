"""The attempt to interpolate f for its Sobol indices, which comes before the pairs of points."""

import math
from typing import Any, NamedTuple

import numpy as np

from xpmc._adaptive.learners.tensor.variance_parts import VarianceParts
from xpmc._adaptive.methods import Interpolation
from xpmc._adaptive.pilot.state import AdaptedState
from xpmc._backends import backend_of
from xpmc._backends.trees import is_traced
from xpmc._distributions.base import Distribution
from xpmc._engine.checkpoints.resuming import Checkpoint
from xpmc._results.explanation import Explanation
from xpmc._statistics.checks.verdict import Check, Checks
from .assembly import run

_LEAST_INTERPOLATED = 512


class Fit(NamedTuple):
    adapted: AdaptedState | None = None
    evaluations: int = 0
    seconds: float = 0.0
    checks: Checks | None = None
    explanation: Explanation | None = None


def resumed(checkpoint: Checkpoint | None, coordinates: int) -> Fit | None:
    adapted = None if checkpoint is None else checkpoint.stored_stages()
    if not (adapted and adapted.dimension == 2 * coordinates):
        return None
    why = Explanation("Any interpolant was read from the checkpoint.", (), {"fit": int(adapted.evaluations)})
    return Fit(adapted, why.spent["fit"], explanation=why)


def fitted(f: Any, dist: Distribution, options: dict[str, Any], budget: int, required: bool) -> Fit:
    if (coordinates := math.prod(dist.shape)) != dist._dimension or budget < _LEAST_INTERPOLATED:
        return Fit()
    own = dict.fromkeys(("rtol", "atol", "checkpoint")) | {"cov": False, "trace": False}
    found = run("f", f, dist, options | own | {"n": budget, "method": Interpolation(required)}, part=(0,)).estimate
    coupled = {name: Check(check.any_failed()) for name, check in found._checks.items() if name == "coupled"}
    if any(not is_traced(check.failed) and bool(check.failed) for check in coupled.values()):
        # With no stages in its checkpoint, a resumed run tries the fit again, and so repeats the warning.
        return Fit(None, found.n, found._seconds.seconds, coupled, found._explanation.value)
    trains = () if found.learned is None else found.learned.stages
    with (be := backend_of(trains)).scope():
        owners = None if dist._names is None or len(dist._names.keys) == coordinates else tuple(dist._names.owners())
        stages = tuple(VarianceParts.of(be, train, owners, options["second_order"]) for train in trains)
    adapted = AdaptedState(dimension=2 * coordinates, stages=stages, evaluations=np.asarray(float(found.n)))
    return Fit(adapted, found.n, found._seconds.seconds, coupled, found._explanation.value)
