"""How wrong a regression may be at each end of each input, past the last plain run. No replicate shows that."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from xpmc._backends import Array
from .study import Study

_WORSENING = 6.0  # past the last run, a power's mean departure is up to so many times the error at that run
_MOST_WORSENING = 1e7  # times that error; a fit that is exact at a probe, as a polynomial can be, is believed past it
_STEP = 0.55  # in normal scores; near a probe, the mass beyond falls about fivefold in each
_SHORTFALL = 2.5  # times a slope's last growth; a regression that levels off misses about so much of a power's tail


class Tails(NamedTuple):
    """The upper ends come first, and then the lower ones."""

    edges: Array
    """How far out the plain runs reach, in normal scores."""
    errors: Array
    """(ends, outputs): the typical size of an error past there."""

    @classmethod
    def of(cls, study: Study, regression: Callable[[Array], Array], errors: Array) -> "Tails":
        """`errors` are the sizes of those at the study's own runs, probes too, by fits that had not seen them."""
        z, eye = study.z[:, study.known :], np.eye(study.dimension)
        edges = (outward := np.vstack([z, -z]))[:, study.plain[study.known :]].max(axis=1)
        past_plain, past_all = (study.be.special("ndtr", -own)[:, None] for own in (edges, outward.max(axis=1)))
        seen = np.stack([errors[is_far].max(axis=0) for is_far in outward >= edges[:, None]])
        # Past the probes too, nothing has tested the regression. It is in most doubt where it was growing ever faster.
        inward = (z[:, outward.argmax(axis=1)] - steps * _STEP * np.hstack([eye, -eye]) for steps in range(3))
        last, before = np.abs(np.diff([regression(own) for own in inward], axis=0))
        untested = _WORSENING * seen + np.clip(_SHORTFALL * (last - before), 0.0, _MOST_WORSENING * seen)
        return cls(edges, np.maximum(seen, untested * past_all / past_plain))
