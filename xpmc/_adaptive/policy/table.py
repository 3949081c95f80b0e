"""The learners that the default tries, in this order. A later one can read how well the earlier ones did."""

from ..learners.map import MapLearner
from ..learners.mixture.learner import MixtureLearner
from ..learners.ridge import RidgeLearner
from ..learners.rotation import RotationLearner
from ..learners.tensor.learner import TensorLearner
from ..pilot.evaluations import Learner

LEARNERS: list[Learner] = [TensorLearner(), MapLearner(), RotationLearner(), RidgeLearner(), MixtureLearner()]
BRIEF_LEARNERS: list[Learner] = [TensorLearner(), MixtureLearner()]
"""For a run that is too short for the others to pay."""


def without_controls(learners: tuple[Learner, ...]) -> tuple[Learner, ...]:
    return tuple(learner for learner in learners if not isinstance(learner, TensorLearner | RidgeLearner))
