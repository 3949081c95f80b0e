"""Call a user's function on a block, and make one array of what it returns."""

import functools
import inspect
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np

from xpmc._backends import Array, Backend, Record, Static, backend_of
from xpmc._backends.base import is_complex
from xpmc._backends.select import library_of
from xpmc._backends.trees import traced_leaves
from xpmc._distributions.base import Distribution
from xpmc._distributions.mistakes import FIRST_ROWS, explained_call
from xpmc._distributions.names import Names
from xpmc._results.estimate import Incidental
from xpmc._results.layout import Layout, flattened, is_frame, layout_of, width_of
from .failures import nan_if_raised


class Form(NamedTuple):
    """Of a function's value at one point."""

    layout: Layout | None = None
    """The names and shapes of its outputs, if it is a dict."""
    shape: tuple[int, ...] = ()
    is_complex: bool = False

    @classmethod
    def of_dict(cls, layout: Layout, is_complex: bool = False) -> "Form":
        return cls(layout, (width_of(layout),), is_complex)


class NewForm(Exception):
    """The function of this `name` has shown a form that the run must know beforehand, and so must start again with.

    A dict needs its layout. With `failed=`, NaNs must match the other values, even if a whole call fails. It is raised
    at the first value, so that little is run twice.
    """

    def __init__(self, name: str, form: Form) -> None:
        super().__init__(name, form)
        self.name, self.form = name, form


class Integrand(Record):
    """A user's function: f, a control or a condition."""

    name: Static[str]
    function: Static[Callable[..., Any]]
    takes_args: Static[bool]
    vectorized: Static[bool]
    form: Static[Form] = Form()
    """As far as a `NewForm` has shown it."""
    names: Names | None = None
    """Those of its inputs, if it takes a dict."""
    is_companion: Static[bool] = False
    """Whether it is another function than f. The columns of its DataFrame are then names only if f has them."""
    first_exception: Static[Incidental | None] = None
    """That of the `Failures`, if this function's exceptions at single points are caught."""
    has_denominator: ClassVar[bool] = False
    """Whether each row holds several runs of the user's function along axis 1, for `ratio_terms` to combine."""

    def ratio_terms(self, be: Backend, runs: Array) -> Array:
        """Pairs along axis 1, the ratio of whose means is wanted."""
        raise NotImplementedError

    @property
    def layout(self) -> Layout | None:
        return self.form.layout

    def names_in(self, target: Distribution) -> Names | None:
        return target._names

    def __call__(self, be: Backend, x: Array, args: tuple[Any, ...], batch: tuple[int, ...] = ()) -> Array:
        """The values at `x`, with shape (rows, *out). The function may keep or change `x`."""
        args, rows, shape = args if self.takes_args else (), x.shape[0], tuple(x.shape)
        if not self.vectorized:
            return self._numbers(be, self._one_by_one(be, x, args, batch), shape, batch)

        def call(points: Array) -> Any:
            return be.call_user(self.function, points if self.names is None else self.names.shown(be, points), *args)

        result = explained_call(self.name, call, x, "pass vectorized=False", self.names)
        if not (is_ready := be.is_ready(result)) and rows <= FIRST_ROWS and isinstance(result, list | tuple | Mapping):
            self._check_constants(be, call, x, result)
        values = result if is_ready else self._numbers(be, result, shape, batch)
        if values.ndim == 0 and not be.depends_on_input(lambda x: self._numbers(be, call(x), shape, batch), x, values):
            return be.xp.broadcast_to(values, (rows,))
        if values.shape[:1] != (rows,) or 0 in values.shape:
            raise self.wrong_shape(shape, values.shape)
        return values

    def wrong_shape(self, given: tuple[int, ...], returned: tuple[int, ...]) -> ValueError:
        by_coordinate = "Take coordinate i as x[:, i] or x.T[i], and reduce with axis=-1"
        fix = by_coordinate if len(given) > 1 else "Work on x elementwise"
        block = f"a block of points of shape {given}"
        if self.names is not None:
            block, fix = f"{self.names.described(given[:1])},", "Reduce over a vector with axis=-1"
        return ValueError(
            f"{self.name} was given {block} and returned shape {tuple(returned)}. It must "
            f"return one value for each point, with shape ({given[0]},) or ({given[0]}, *out) for a fixed out. "
            f"{fix}; or pass vectorized=False to be given one point at a time"
        )

    def _one_by_one(self, be: Backend, x: Array, args: tuple[Any, ...], batch: tuple[int, ...]) -> Array:
        # The constants travel with the args, as a function that cannot be traced is then given their values.
        names = self.names if traced_leaves(self.names) else self.names and be.to_host_all(self.names)
        own = self._replace(names=None)
        if self.first_exception is None:
            at_point = functools.partial(own._at_point, batch)
        else:
            caught = functools.partial(nan_if_raised, self.first_exception, self.function)
            at_point = functools.partial(own._replace(function=caught)._in_form, batch)
        return explained_call(
            self.name, lambda x: be.call_user(be.pointwise, at_point, x, (names, *args)), x, None, self.names
        )

    def _at_point(self, batch: tuple[int, ...], point: Array, names: Names | None, *args: Any) -> Any:
        result = self.function(point if names is None else names.shown(backend_of(point), point), *args)
        if not isinstance(result, Mapping):
            return result
        be = backend_of(point, list(result.values()))
        return self._side_by_side(be, {key: be.adopt(part) for key, part in result.items()}, batch)

    def _in_form(self, batch: tuple[int, ...], point: Array, names: Names | None, *args: Any) -> Any:
        """`_at_point`, where one NaN stands for all of the outputs."""
        result, form = self._at_point(batch, point, names, *args), self.form
        if isinstance(result, float | np.floating) and math.isnan(result):
            return np.full(form.shape, math.nan, complex if form.is_complex else float)
        if isinstance(result, float) or traced_leaves(result):
            return result
        shown = Form(form.layout, form.shape or np.shape(result), form.is_complex or np.iscomplexobj(result))
        if shown != form:
            raise NewForm(self.name, shown)
        return result

    def _check_constants(self, be: Backend, call: Callable[[Array], Any], x: Array, result: Any) -> None:
        """One number among several outputs may be a constant, or a sum over the whole block by mistake."""
        parts = dict(result if isinstance(result, Mapping) else enumerate(result))
        single = [key for key, part in parts.items() if getattr(part, "shape", None) == ()]
        if len(single) == len(parts) and not isinstance(result, Mapping):
            return
        for key in single:
            if be.depends_on_input(lambda x, key=key: call(x)[key], x, be.adopt(parts[key])):  # type: ignore[misc]
                raise self.wrong_shape(tuple(x.shape), ())

    def _numbers(self, be: Backend, result: Any, shape: tuple[int, ...], batch: tuple[int, ...]) -> Array:
        if be.is_ready(result):
            return result
        if is_frame(result) and (self.layout or not self.is_companion):
            result = self._by_column(result)
        if isinstance(result, Mapping):
            parts, leading = self._each(be, result.values(), shape, batch), (shape[0], *batch)
            for part in parts:
                if part.ndim and part.shape[: len(leading)] != leading:
                    raise self.wrong_shape(shape, part.shape)
            return self._side_by_side(be, dict(zip(result, parts, strict=True)), leading)
        if isinstance(result, list | tuple) and result:
            return self._stack(be, self._each(be, result, shape, batch), shape, batch)
        if isinstance(result, np.ma.MaskedArray):
            result = (result * 1.0).filled(np.nan)
        if library_of(result) or (result is not None and np.asarray(result).dtype.kind in "biufc"):
            return be.adopt(result)
        raise TypeError(f"{self.name} must return numbers, but returned {result!r:.80}")

    def _by_column(self, frame: Any) -> Any:
        """A DataFrame as a dict, if its columns have names. One that only numbers them stays a table."""
        if not all(isinstance(column, str) for column in frame.columns):
            return frame
        if not frame.columns.is_unique:
            raise ValueError(f"{self.name} returned a DataFrame in which two columns have one name; rename them")
        return {name: column.to_numpy() for name, column in frame.items()}

    def _each(self, be: Backend, results: Iterable[Any], shape: tuple[int, ...], batch: tuple[int, ...]) -> list[Array]:
        if any(isinstance(part, Mapping) for part in results):
            raise TypeError(f"{self.name} may return one dict of arrays, but no dict inside a dict or a list")
        return [self._numbers(be, part.to_numpy() if is_frame(part) else part, shape, batch) for part in results]

    def _side_by_side(self, be: Backend, parts: dict[str, Array], leading: tuple[int, ...]) -> Array:
        layout = layout_of(f"what {self.name} returns", parts, len(leading))
        if self.layout is None:
            raise NewForm(self.name, Form.of_dict(layout, any(is_complex(be, part) for part in parts.values())))
        if dict(layout) != dict(self.layout):
            raise ValueError(
                f"{self.name} returned outputs of shapes {dict(layout)}, where the run has {dict(self.layout)}. "
                "Every dict from f, a control or a condition must have the same keys and shapes"
            )
        return flattened(be, self.layout, parts, leading)

    def _stack(self, be: Backend, parts: list[Array], shape: tuple[int, ...], batch: tuple[int, ...]) -> Array:
        xp = be.xp
        if all(part.ndim == 0 for part in parts):
            # A list with a number for each point, as from a comprehension.
            return xp.stack(parts)
        arrays = {part.shape for part in parts if part.ndim}
        if len(arrays) > 1 or (own := next(iter(arrays)))[0] != shape[0]:
            raise self.wrong_shape(shape, (len(parts), *max(arrays)))
        if not all(part.dtype == xp.bool for part in parts):
            parts = [part if xp.isdtype(part.dtype, "complex floating") else be.asarray(part) for part in parts]
        return xp.stack(xp.broadcast_arrays(*parts), axis=1 + len(batch) * (own[1 : 1 + len(batch)] == batch))


def needs_args(function: Callable[..., Any], f: Callable[..., Any]) -> bool:
    """Whether a control or a condition asks for more than the points.

    A parameter with a default counts only if `f` has one of that name, as ``lambda x, k=k`` just binds a value.
    """
    shared = {parameter.name for parameter in _after_the_points(f)}
    return any(p.default is p.empty or p.name in shared for p in _after_the_points(function))


def _after_the_points(function: Callable[..., Any]) -> list[inspect.Parameter]:
    try:
        parameters = [] if isinstance(function, np.ufunc) else list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return []
    return [p for p in parameters[1:] if p.kind not in (p.KEYWORD_ONLY, p.VAR_KEYWORD)]
