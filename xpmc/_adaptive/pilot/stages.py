"""The two kinds of stage that a learner can make, and the points that pass through them."""

from typing import Any, ClassVar, Literal, Protocol, Self, TypeGuard

from xpmc._backends import Array, Backend, Record, Static, map_leaves
from xpmc._distributions.spaces import Space, convert

Weight = Literal["jacobian", "log"] | None
STAGES: dict[str, type["Stage"]] = {}
"""Every kind of stage by its tag, whether or not the default still learns it. Stored runs are opened through it."""


class Stage(Record):
    """A frozen result of learning. A subclass is also a `Transform` or a `Control`."""

    tag: ClassVar[str]
    """Its name in `Estimate.stages` and in checkpoints. It never changes."""
    method: ClassVar[str] = "sobol"
    """What `Estimate.method` reads when this is the first stage."""
    exponent: Array | None = None
    """(P, K). If the terms are beyond floats, a control for all columns works in units of this power of two."""

    is_periodic: Static[bool] = False
    """Whether it makes the terms on a line fall smoothly to 0 at both ends."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "tag" in vars(cls):
            STAGES[cls.tag] = cls

    def store(self) -> dict[str, Any]:
        """Its arrays and plain settings by name. To rename a field later, list the stored name in `_formerly`."""
        return dict(vars(self))

    @classmethod
    def restore(cls, stored: dict[str, Any]) -> Self:
        return cls._from_fields(stored)

    def bound(self, be: Backend) -> Self | None:
        """The stage for another run, whose float type may differ; None if it could not be exact there."""
        return map_leaves(be.asarray, self)

    def starves(self, be: Backend) -> Array:
        """For a transform with weights, whether it may leave the tails so few points that an audit must look there."""
        return be.adopt(True)

    def prepared(self, be: Backend) -> Self:
        """The stage with any tables that speed up many blocks. They are never stored."""
        return self


class Transform(Protocol):
    """Moves points, with a weight that leaves the mean of every integrand as it was."""

    space: ClassVar[Space]
    """The scale on which it takes and gives points."""
    weight: ClassVar[Weight]
    """What `apply` gives beside the points. Only a log weight reaches tails that are too far out for the cube."""

    def apply(self, be: Backend, points: Array) -> tuple[Array, Array | None]:
        """The images of `points` (dimension, rows), which may be overwritten, and their weights (rows,)."""

    def coarsening(self, be: Backend) -> Array:
        """The most by which it magnifies the rounding of its images, against that of floats near 1."""


class Weighted(Transform, Protocol):
    """A transform with weights. It may *starve* a region, or send it far fewer points, so it is audited."""

    def starves(self, be: Backend) -> Array: ...

    def log_weight_at(self, be: Backend, images: Array) -> Array:
        """The log weights (rows,) of the points that it takes to `images` (dimension, rows)."""


class Control(Protocol):
    """A function of the points as they are drawn, before any transform, whose mean is known."""

    exponent: Array | None

    def centered(self, be: Backend, u: Array) -> Array:
        """Its values less its mean at the uniform `u` (dimension, rows), as (rows,) or (outputs, rows).

        Those are for the first column of the terms. With the shape (outputs, columns, rows), they are for all.
        """

    def round_off(self, be: Backend) -> Array:
        """How far the mean of `centered` may be from 0."""


class Concentrated(Control, Protocol):
    """A control that may have its mass where plain points do not fall. It passes its audit only if it can say where."""

    mean: Array
    """(P, K). What `centered` has had taken from it."""

    def toward_mass(self, be: Backend, u: Array) -> tuple[Array, Array] | None:
        """Images of the uniform `u` (dimension, rows) that follow the control's size, and their log weights.

        None if it is an exact function of another control, which the same call has audited.
        """


def rescaled(be: Backend, terms: Array, exponent: Array | None, wanted: Array | None) -> Array:
    """`terms` (P, K, rows), which are in units of 2**`exponent`, in those of 2**`wanted`. None stands for 0."""
    if exponent is None and wanted is None:
        return terms
    gap = (0 if exponent is None else exponent) - (0 if wanted is None else wanted)
    return be.ldexp(terms, be.asarray(gap)[..., None])


def orthogonal(be: Backend, axes: Array) -> Array:
    """Matrices that were so in a narrower float type, made so in this one."""
    return 1.5 * axes - 0.5 * be.matmul(axes, be.matmul(be.xp.matrix_transpose(axes), axes))


def is_transform(stage: object) -> TypeGuard[Transform]:
    return hasattr(stage, "apply")


def is_control(stage: object) -> TypeGuard[Control]:
    return hasattr(stage, "centered")


def is_concentrated(stage: object) -> TypeGuard[Concentrated]:
    return hasattr(stage, "toward_mass")


def is_weighted(stage: object) -> TypeGuard[Weighted]:
    return is_transform(stage) and stage.weight is not None


class Points(Record):
    """Points on their way to the domain, with the weights that they have gathered."""

    values: Array
    """(dimension, rows)."""
    space: Static[Space | None]
    """None for f's own arguments, which no stage and no domain will move."""
    jacobian: Array | None
    log_weight: Array | None

    def __init__(self, values: Array, space: Space | None = "cube", jacobian: Array = None, log_weight: Array = None):
        super().__init__(values=values, space=space, jacobian=jacobian, log_weight=log_weight)

    def in_space(self, be: Backend, space: Space) -> "Points":
        if space == self.space:
            return self
        assert self.space is not None
        return self._replace(values=convert(be, self.values, self.space, space), space=space)

    def through(self, be: Backend, transform: Transform) -> "Points":
        """Their images. These points may be overwritten."""
        values, weight = transform.apply(be, self.in_space(be, transform.space).values)
        jacobian, log_weight = self.jacobian, self.log_weight
        if transform.weight == "jacobian":
            jacobian = weight if jacobian is None else jacobian * weight
        elif transform.weight == "log":
            log_weight = weight if log_weight is None else log_weight + weight
        return Points(values, transform.space, jacobian, log_weight)

    def for_domain(self, be: Backend, prefers_normal: bool) -> "Points":
        """In the cube, where most quantile maps are quickest, unless the domain or a far tail wants normal scores."""
        stays = prefers_normal or self.log_weight is not None or self.space is None
        return self if stays else self.in_space(be, "cube")

    def copy(self, be: Backend) -> "Points":
        return self._replace(values=be.copy(self.values))


def unweighted(be: Backend, z: Array) -> Points:
    """At the normal scores `z`. A log weight of 0 keeps them from passing through the cube."""
    return Points(z, "normal", log_weight=be.full(z.shape[1:], 0.0))
