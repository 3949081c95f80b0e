"""Families of random problems with exact answers. A family turns a NumPy generator into a `Case`.

The problems are fair. Plain sampling has a finite variance on each, unless the manual says that the default copes
without one. A feature that under 20 of 8,192 plain points would hit is there only if a slope or a tail leads to it.
"""

from bench.problems.families import (
    boxes,
    draws,
    events,
    evidences,
    expectations,
    fitted_models,
    hints,
    indices,
    large_models,
    levels,
    payoffs,
    posteriors,
    regions,
    reports,
    unbounded,
    wide_events,
)
from bench.problems.families.case import Case, Family

__all__ = ["FAMILIES", "Case", "Family"]

SUBJECTS = [
    boxes,
    unbounded,
    regions,
    expectations,
    payoffs,
    hints,
    evidences,
    posteriors,
    events,
    reports,
    indices,
    levels,
    draws,
    large_models,
    wide_events,
    fitted_models,
]
FAMILIES: dict[str, Family] = {family.__name__: family for subject in SUBJECTS for family in subject.FAMILIES}
