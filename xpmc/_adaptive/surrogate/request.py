"""The settings of `method="surrogate"`."""

from dataclasses import dataclass

from xpmc._designs.base import Method

TAG = "surrogate"
USUAL_RUNS, MOST_RUNS = 256, 4096  # without an `n`, and under a tolerance; past that, other learners gain more
LARGEST_STUDY = 2**14  # runs; an event's correction draws them from a population of twice as many
MOST_DIMENSIONS, MOST_CHOSEN_DIMENSIONS = 100, 30  # few runs show nothing of more inputs; the default stops sooner


def least_runs(dimension: int) -> int:
    """Each regression must have enough for a slope and a curvature along each input."""
    return max(28, 2 * dimension + 8)


@dataclass(frozen=True)
class Surrogate(Method):
    _name = TAG

    owners: tuple[int, ...] | None = None
    """For Sobol indices, the input of each coordinate."""
    second_order: bool = False
