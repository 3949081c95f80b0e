"""Named inputs of which some depend on earlier ones, through functions that return their distributions."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

from xpmc import _arguments
from xpmc._backends import Array, Backend, Static, Stream, map_leaves
from xpmc._backends.streams import open_stream
from xpmc._backends.trees import leaves
from ..base import Distribution, Family, delegated
from ..families.continuous import Uniform
from ..foreign import as_distribution
from ..names import Names
from ..parameters import by_point
from ..spaces import Space, kronecker_points
from .entries import is_numbers

_TRIAL_ROWS, _RETRIED = 7, slice(3, 5)
"""A function is tried on a few points, and then on fewer. Only the axis of the points changes its length with them."""
_AXES = (
    "Each input that it gets has the points along its first axis, here {rows}, and so must each distribution that it "
    "returns. For k independent draws at each point, return a list, as in [Normal(p['mu'], p['tau'])] * k. To combine "
    "one number a point with a vector, write p['mu'][:, None]. These cannot vary by point: cov of MultivariateNormal, "
    "times of BrownianMotion, probs of Mixture, and a Joint with correlation"
)

_ON_ARRAYS = (
    "It gets one argument: a dict of the earlier inputs, as arrays of the run's backend, whatever vectorized is"
)


class Hierarchy(Distribution):
    """The inputs are drawn in turn, so the quantile map is Rosenblatt's, and the density is a product."""

    argument: Static[str]
    functions: Static[tuple[Callable[..., Any] | None, ...]]
    parts: Any
    """A `Joint` of the inputs. In a function's place is what it returned in its trial, which shows its kind."""
    _names: Names
    _shape_pending: Static[bool] = True
    _treated: Static[Callable[[Distribution], Distribution] | None] = None
    """It is applied to all that the functions return."""

    def __init__(self, argument: str, parts: Sequence[Any], names: Names) -> None:
        functions = tuple(None if isinstance(part, Distribution) else part for part in parts)
        dists = [part if isinstance(part, Distribution) else Uniform() for part in parts]
        joint, names = self._joint._side_by_side_of(dists), names._replace(has_functions=True).over(dists)
        super().__init__(argument=argument, functions=functions, parts=joint, _names=names, shape=joint.shape)

    _is_product = False
    _dimension = delegated("parts._dimension")
    _prefers_normal = delegated("parts._prefers_normal")
    _discrete = delegated("parts._discrete")
    _everywhere = delegated("parts._everywhere")
    _has_density = delegated("parts._has_density")
    _tied = delegated("parts._tied")
    _crowded = delegated("parts._crowded")
    _coarsening = delegated("parts._coarsening")

    def _inputs(self) -> list[Any]:
        """The distribution or function of each, as the user gave it."""
        return [dist if own is None else own for own, dist in zip(self.functions, self.parts.dists, strict=True)]

    def _parameters(self) -> tuple[Any, ...]:
        return tuple(self._inputs())  # a function shows through the points that it gives

    def _without_gradient(self, be: Backend) -> Self:
        """Also through what the functions close over."""
        return be.stop_gradient(self)._replace(parts=self.parts._without_gradient(be), _treated=be.stop_gradient)

    def _bind(self, be: Backend) -> Self:
        """Each function has its trial here, where it can be given the arrays of the run's own backend."""
        dists, draws, start = list(self.parts.dists), list[Array](), 0
        bound = self._replace(_names=self._names.bound(be))
        for i, function in enumerate(self.functions):
            dists[i] = dist = bound._returned(be, i, draws, _TRIAL_ROWS, True) if function else dists[i]._bind(be)
            bound = bound._replace(_names=bound._names.over(dists))
            if (count := dist._dimension) is None:
                draws.append(be.stop_gradient(be.asarray(dist._sample(be, open_stream(0, be), _TRIAL_ROWS)[0])))
                continue
            u = be.asarray(0.02 + 0.96 * kronecker_points(_TRIAL_ROWS, start := start + count)[:, -count:])
            draws.append(be.stop_gradient(dist._without_gradient(be)._draw(be, u)))
            if function:
                bound._retry(be, i, dist, draws, u)
        joint = self._joint._side_by_side_of(dists)
        return bound._replace(parts=joint, shape=joint.shape, _shape_pending=False)

    def _label(self, i: int) -> str:
        return f"the function for {self.argument}[{self._names.keys[i]!r}]"

    def _retry(self, be: Backend, i: int, first: Distribution, draws: list[Array], u: Array) -> None:
        """Raise unless some of the trial's points, by themselves, give the draws that they gave among the rest."""
        xp, (*earlier, x), u = be.xp, (each[_RETRIED, ...] for each in draws), u[_RETRIED, :]
        again = self._like(first, i, self._returned(be, i, earlier, u.shape[0], True), u.shape[0])
        if be.is_traced(x):
            return
        slack = math.sqrt(be.eps) * xp.max(xp.abs(draws[-1]), axis=0)
        if be.holds(xp.any(xp.abs(be.stop_gradient(again)._draw(be, u) - x) > slack)):
            raise ValueError(
                f"{self._label(i)} gives a point a distribution that depends on the other points of its block. Look "
                "for a sum, max or mean with no axis=-1, for p['x'][i] in place of p['x'][:, i], or for random numbers"
            )

    def _like(self, first: Distribution, i: int, dist: Distribution, rows: int) -> Distribution:
        if (dist.shape, dist._dimension) != (first.shape, first._dimension):
            raise ValueError(
                f"{self._label(i)} gave each point a draw of shape {first.shape} in one call, and {dist.shape} in "
                f"another. {_AXES.format(rows=rows)}"
            )
        return dist

    def _returned(self, be: Backend, i: int, earlier: Sequence[Array], rows: int, is_trial: bool) -> Distribution:
        """What function `i` returns, with the shape of one point's draw, and parameters that have a row for each."""
        label, function = self._label(i), self.functions[i]
        assert function is not None
        given = self._names.of_parts(be, [be.copy(x) for x in earlier], (rows,))
        with by_point(forgiving=not is_trial):
            try:
                result = be.call_user(function, given)
            except KeyError as error:
                if error.args and isinstance(key := error.args[0], str) and key not in given:
                    raise ValueError(f"{label} reads {key!r}, {self._why_missing(key, given)}") from error
                raise
            except Exception as error:
                advice = _AXES.format(rows=rows) if isinstance(error, ValueError | IndexError) else _ON_ARRAYS
                error.add_note(f"This came from {label}. {advice}.")
                raise
            be.is_ready(result)  # raises NeedsJax if the function closes over a tracer
            if result is None or isinstance(result, Mapping) or is_numbers(result):
                raise TypeError(
                    f"{label} must return one distribution or a list of them, as in lambda p: Normal(0, p['tau']), "
                    f"not {type(result).__name__}. What follows from other inputs without chance belongs in f"
                )
            try:
                return _for_each_point(be, result, rows, any(x.shape[1:] == (1,) for x in leaves(given)))
            except TypeError as error:
                raise TypeError(f"{label} cannot be used: {error}") from None
            except ValueError as error:
                raise ValueError(f"{label} cannot be used: {error}. {_AXES.format(rows=rows)}") from None

    def _why_missing(self, key: str, given: Mapping[str, Any]) -> str:
        if key in self._names.order:
            return "which does not come before it. List each input after all that it depends on"
        return f"which is not among the inputs before it, {list(given)}{_arguments.suggestion(key, given)}"

    def _given(self, be: Backend, i: int, earlier: Sequence[Array], rows: int) -> Distribution:
        """The distribution of input `i` at each point."""
        if self.functions[i] is None:
            return self.parts.dists[i]
        dist = self._like(self.parts.dists[i], i, self._returned(be, i, earlier, rows, False), rows)
        return dist if self._treated is None else self._treated(dist)

    def _draw_in(self, be: Backend, points: Array, space: Space) -> Array:
        draws, start = list[Array](), 0
        for i, part in enumerate(self.parts.dists):
            own = points[:, start : (start := start + part._dimension)]
            draws.append(self._given(be, i, draws, points.shape[0])._place(be, own, space)[0])
        return self.parts._side_by_side(be, draws)

    def _draw(self, be: Backend, u: Array) -> Array:
        return self._draw_in(be, u, "cube")

    def _draw_normal(self, be: Backend, z: Array) -> Array:
        return self._draw_in(be, z, "normal")

    def _sample(self, be: Backend, stream: Stream, rows: int) -> tuple[Array, Array | None]:
        draws, worst = list[Array](), None
        for i in range(len(self.functions)):
            x, faults = self._given(be, i, draws, rows)._sample(be, stream.child(0, i), rows)
            draws.append(be.asarray(x))
            if faults is not None:
                worst = faults if worst is None else be.xp.maximum(worst, faults)
        return self.parts._side_by_side(be, draws), worst

    def _icdf(self, be: Backend, u: Array) -> Array:
        if self._dimension != self.shape[0]:
            raise self._lacks("icdf, as a draw does not take one uniform number for each coordinate; use sample")
        return be.xp.reshape(self._draw(be, be.xp.reshape(u, (-1, *self.shape))), u.shape)

    def _logpdf(self, be: Backend, x: Array) -> Array:
        xp, rows, earlier = be.xp, math.prod(x.shape[:-1]), list[Array]()
        total = be.full((rows,), 0.0)
        for i, (_, own) in enumerate(self.parts._parts(be, xp.reshape(x, (rows, x.shape[-1])))):
            dist = self._given(be, i, earlier, rows)
            logs = dist._logpdf(be, own)
            if any(self.functions[i:]) and dist._dimension is not None and not be.never(logs == -math.inf):
                # No function is given a value that could not be drawn. A median is NaN if the parameters are invalid.
                median = be.stop_gradient(dist._without_gradient(be)._draw(be, be.full((rows, dist._dimension), 0.5)))
                own = xp.where(be.column(logs == -math.inf, 1 + len(dist.shape)), median, own)
                logs = xp.where(xp.any(xp.isnan(xp.reshape(median, (rows, -1))), axis=1), math.nan, logs)
            total = xp.where(total == -math.inf, total, total + logs)
            earlier.append(own)
        return xp.reshape(total, x.shape[:-1])

    def _lacks(self, what: str) -> TypeError:
        return TypeError(f"a distribution whose inputs depend on each other has no {what}")


def _for_each_point(be: Backend, result: Any, rows: int, has_columns: bool) -> Distribution:
    """Unless an earlier input `has_columns` of one number, such a column is taken for a vector that was forgotten."""
    copies = len(result) if isinstance(result, list | tuple) and len(set(map(id, result))) == 1 else 0
    if copies and isinstance(result[0], Family) and result[0].shape == (rows,):
        # Drawing the copies together saves a pass, and under JAX much compiling, for each of them.
        return map_leaves(lambda leaf: leaf[..., None], result[0]._bind(be))._replace(shape=(copies,))
    dist = as_distribution("what it returns", result)._of_each_point(rows)._bind(be)
    if isinstance(dist, Family) and dist.shape == (1,) and not has_columns:
        raise ValueError("it makes one draw in a column, which f would silently share among all the groups")
    return dist
