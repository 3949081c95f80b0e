"""The settings of `method="surrogate"`."""

from dataclasses import dataclass

from xpmc._designs.base import Method

TAG = "surrogate"
USUAL_RUNS, MOST_RUNS = 256, 4096  # without an `n`, and under a tolerance; past that, other learners gain more
MOST_DIMENSIONS = 100  # so few runs show nothing of more inputs


def least_runs(dimension: int) -> int:
    """A quarter of them must give an error bar, and the rest a slope for each input."""
    return max(28, 2 * dimension + 8)


@dataclass(frozen=True)
class Surrogate(Method):
    _name = TAG

    owners: tuple[int, ...] | None = None
    """For Sobol indices, the input of each coordinate."""
    second_order: bool = False
