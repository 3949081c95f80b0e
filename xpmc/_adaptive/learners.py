"""The learners that the default tries, in this order. A later one can read how well the earlier ones did."""

from .mixture_learner import MixtureLearner
from .pilot import Learner
from .ridge import RidgeLearner
from .rotation import RotationLearner
from .tensor_learner import TensorLearner
from .vegas_map import MapLearner

LEARNERS: list[Learner] = [TensorLearner(), MapLearner(), RotationLearner(), RidgeLearner(), MixtureLearner()]
BRIEF_LEARNERS: list[Learner] = [TensorLearner(), MixtureLearner()]
"""For a run that is too short for the others to pay."""


def without_controls(learners: tuple[Learner, ...]) -> tuple[Learner, ...]:
    return tuple(learner for learner in learners if not isinstance(learner, TensorLearner | RidgeLearner))
