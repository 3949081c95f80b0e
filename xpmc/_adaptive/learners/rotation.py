"""Turn the normal scores so that f's main directions lie along the first axes.

Independent normals look the same after a reflection, so the points need no weight. What changes is that the
best-spread coordinates of the Sobol points now do most of the work. One direction comes from a regression. If that
helps, more come from the principal components of f's gradient (Xiao and Wang, 2019).
"""

from typing import ClassVar, Self

from xpmc._backends import Array, Backend, compiled, fusable
from xpmc._designs.base import floor_power_of_two
from xpmc._distributions.spaces import Space
from ..pilot.observer import Pilot
from ..pilot.protocols import Candidate, Learner
from ..pilot.rounds import Observation, Round, normalized
from ..pilot.stages import Points, Stage, Weight
from ..pilot.weights import resampled
from ..survey import Survey

_PAYS = 0.2  # it sends every point through normal scores and a matrix product
_FEWEST_GRADIENTS, _MOST_GRADIENTS = 8, 128  # fewer give noise for components, and each costs d + 1 evaluations
_MOST_DIRECTIONS = 16  # Sobol points are little more even in the later axes than in any other
_LITTLE = 0.1  # if the first direction leaves less of the squared slope, long nets gain more than the trial shows
_PROMISING = 0.3  # in bits of error; one direction must gain so much before gradients are paid for
_NO_WORSE = -0.75  # several directions may lose so much to one, as a small net shows little of their worth


class Rotation(Stage):
    """Householder reflections."""

    tag: ClassVar[str] = "rotation"
    space: ClassVar[Space] = "normal"
    weight: ClassVar[Weight] = None
    mirror: Array
    """The unit normal of one mirror; or (count, dimension), for several, of which the last acts first."""
    tables: tuple[Array, Array] | None = None

    def _tables(self, be: Backend) -> tuple[Array, Array]:
        """The reflections together are I − mirrorsᵀ·duals: the compact form of Schreiber and Van Loan (1989)."""
        xp, mirrors = be.xp, self.mirror
        if mirrors.ndim == 1:
            return 2 * mirrors[None, :], mirrors[None, :]
        halves = be.eye(mirrors.shape[0]) / 2
        return mirrors, be.solve(xp.triu(be.matmul(mirrors, mirrors.T), k=1) + halves, mirrors)

    def prepared(self, be: Backend) -> Self:
        return self._replace(tables=self._tables(be))

    def apply(self, be: Backend, points: Array) -> tuple[Array, None]:
        return reflected(be, points, *(self.tables or self._tables(be))), None

    def coarsening(self, be: Backend) -> Array:
        return 1.0

    def bound(self, be: Backend) -> Self:
        return self._replace(mirror=_unit(be, be.asarray(self.mirror)))


@fusable
def reflected(be: Backend, points: Array, mirrors: Array, duals: Array) -> Array:
    """`points`, which may be overwritten, less mirrorsᵀ·duals·points."""
    if mirrors.shape[0] == 1:
        points -= mirrors.T * be.xp.sum(points * duals.T, axis=0)
    else:
        points -= be.matmul(mirrors.T, be.matmul(duals, points))
    return points


class RotationLearner(Learner):
    tag, kind = Rotation.tag, "transform"

    def learn(self, pilot: Pilot, survey: Survey) -> Candidate | str:
        normals, rotation = _fit(pilot.be, pilot.baseline)
        be, trial = pilot.be, pilot.round(normals, rotation)
        count = floor_power_of_two(max(min(2 * pilot.size // pilot.dimension, _MOST_GRADIENTS), 1))
        if count >= _FEWEST_GRADIENTS and be.holds(_gain(be, trial, pilot.baseline) > _PROMISING):
            seen = pilot.observe(_stencil(be, pilot.baseline, normals, count))
            several, rest = _principal(be, seen, pilot.dimension)
            if be.holds(rest < 1) and be.holds(_gain(be, second := pilot.round(normals, several), trial) > _NO_WORSE):
                return Candidate(several, second, pilot.pays(_PAYS) * min(max(_LITTLE / (float(rest) + be.eps), 1), 32))
        return Candidate(rotation, trial, pilot.pays(_PAYS))


@compiled
def _gain(be: Backend, trial: Round, other: Round) -> Array:
    """How many times smaller the error of `trial` is than that of `other`, as a log to base 2."""
    return be.xp.mean(other.net_error() - trial.net_error())


@compiled
def _stencil(be: Backend, seen: Round, normals: Points, count: int) -> Points:
    """Points where f is not 0, and then each of them moved a little along each axis."""
    xp, dimension = be.xp, normals.values.shape[0]
    z = resampled(be, normals.values, seen.importance() ** 0.25, count)
    steps = xp.eye(dimension, dimension + 1, k=1, dtype=be.dtype, device=be.device) * be.eps**0.4
    return Points(xp.reshape(z[:, None, :] + steps[..., None], (dimension, -1)), "normal")


@compiled
def _principal(be: Backend, seen: Observation, dimension: int) -> tuple[Rotation, Array]:
    """The rotation onto the gradients' principal components, and the share that the first leaves (1 if f is flat)."""
    xp, terms = be.xp, normalized(be, seen.columns[:, 0, :] * seen.jacobian)[0]
    terms = xp.reshape(terms, (terms.shape[0], dimension + 1, -1))
    slopes = xp.reshape(xp.permute_dims(terms[:, 1:, :] - terms[:, :1, :], (1, 0, 2)), (dimension, -1))
    values, vectors = xp.linalg.eigh(slopes @ slopes.T)
    # Libraries must agree, so fix each eigenvector's sign, and drop those whose eigenvalues are round-off.
    vectors = vectors * xp.sign(xp.sqrt(2 + be.arange(dimension)) @ vectors)
    vectors, places = xp.where(values > values[-1] * be.eps**0.6, vectors, 0.0), be.arange(dimension)
    mirrors = []
    for k in range(min(_MOST_DIRECTIONS, dimension - 1)):
        direction = xp.where(places < k, 0.0, vectors[:, -1 - k])
        mirrors.append(_unit(be, direction + xp.sign(direction) * be.asarray(places == k)))
        vectors = vectors - 2 * mirrors[-1][:, None] * (mirrors[-1] @ vectors)
    rest = xp.where(values[-1] > be.eps**1.5, xp.abs(1 - values[-1] / xp.sum(values)), 1.0)
    return Rotation(mirror=xp.stack(mirrors)), rest


@compiled
def _fit(be: Backend, seen: Round) -> tuple[Points, Rotation]:
    normals = seen.drawn.in_space(be, "normal")
    return normals, Rotation(mirror=_main_mirror(be, normals.values, seen.target()))


def _main_mirror(be: Backend, normals: Array, values: Array) -> Array:
    """The unit normal of the mirror that swaps the first axis and the mean gradient of `values` (P, rows)."""
    xp, (dimension, rows) = be.xp, normals.shape
    centered = values - xp.mean(values, axis=-1, keepdims=True)
    gradients = centered @ normals.T  # by Stein's identity, E[f(Z) Z] is the mean gradient
    # The outputs' gradients are added, each with the sign that agrees with the largest.
    signs = xp.sign(gradients @ be.at_largest(be.dot(gradients, gradients), gradients))
    t = _unit(be, signs @ gradients) @ normals
    # Regression, with Hermite terms for the curve along that first guess, removes most of its noise.
    square = t * t
    curve = xp.stack([xp.ones_like(t), square - 1, t * (square - 3), square * (square - 6) + 3])
    features = xp.concat([normals, curve], axis=0)
    gram = features @ features.T + 1e-4 * rows * be.eye(dimension + 4)
    direction = _unit(be, be.solve_definite(gram, features @ (signs @ centered))[:dimension])
    first_axis = be.asarray(be.arange(dimension) == 0)
    return _unit(be, direction + xp.where(direction[0] < 0, -first_axis, first_axis))


def _unit(be: Backend, vector: Array) -> Array:
    return vector / be.xp.sqrt(be.dot(vector, vector) + be.tiny)[..., None]
