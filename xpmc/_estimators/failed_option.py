"""Read `failed=`, and refuse it where it would give no valid estimate."""

import math
import numbers
from typing import Any

from xpmc._engine.evaluation.failures import Failures
from xpmc._engine.evaluation.problem import Problem
from xpmc._results.estimate import Incidental


def read_failed(failed: Any) -> Failures | None:
    if failed is None:
        return None
    is_number, is_word = isinstance(failed, numbers.Real) and not isinstance(failed, bool), isinstance(failed, str)
    if (is_number and not math.isnan(failed)) or (is_word and failed == "skip"):
        return Failures(stand_in=float(failed) if is_number else None, first_exception=Incidental(None))
    kind = ValueError if is_number or is_word else TypeError
    raise kind(f"failed must be 'skip', or one real number to take the place of a NaN, not {failed!r:.80}")


def check_failures(problem: Problem, failures: Failures) -> None:
    """`problem` is on its backend, and so knows whether its limits are finite."""
    if problem.batch:
        raise ValueError("failed cannot be used with a batch of limits; make a call for each box")
    if (number := failures.stand_in) is None:
        _check_skipping(problem)
    elif problem.probability and problem.threshold is None:
        if number not in (0, 1):
            raise ValueError(
                f"for an event of booleans, failed must be 1 if a failure counts as the event, 0 if not, or 'skip'; "
                f"it is {number:g}"
            )
    elif math.isinf(number) and not (problem.threshold or problem.report or (problem.log and number < 0)):
        raise ValueError(f"failed={number} would make the mean infinite; give a finite number")


def _check_skipping(problem: Problem) -> None:
    if problem.controls:
        raise ValueError(
            "failed='skip' cannot be used with controls, whose known means do not hold given that the model ran. "
            "Drop them, or give a number"
        )
    # Skipping makes a ratio, which would cancel any part of an integral's volume that is in the weights.
    if problem.is_integral and not (problem.has_probabilities and problem.proposal is None):
        raise ValueError(
            "failed='skip' cannot be used with a series, a Region, limits that are infinite or traced, or an integral "
            "with a proposal. Use failed=0 to count only where f ran, or write it as expect"
        )
