"""Explain common failures of a user's function, such as one written for single points or for transposed input."""

import contextlib
import traceback
from collections.abc import Callable, Mapping
from typing import Any

from xpmc import _arguments
from xpmc._backends import Array
from .names import Names

FIRST_ROWS = 16
"""A failed function is retried on transposed points only in calls this small, as a run's first calls are."""
_ONE_AT_A_TIME = (
    "length-1 arrays",
    "size-1 arrays",
    "0-dimensional arrays",
    "truth value of an array",
    "scalar arrays can be converted",
    "boolean conversion of traced",
    "Abstract tracer value",
    "only allowed on arrays with 0 dimensions",
    "only one element tensors",
    "Boolean value of Tensor",
)
_FLOAT_AS_INDEX = (
    "used as indices must be of integer",
    "indices must be integers",
    "indices must be long",
    "Indexer must have integer",
    "Index array with type",
    "only integers, slices",
    "Integer index arrays are not allowed",
    "must have an integer type",
    "only integer scalar arrays",
    "cannot be interpreted as an integer",
    "to dtype('int",
)


def explained_call(
    name: str, function: Callable[[Array], Any], x: Array, one_by_one: str | None, names: Names | None
) -> Any:
    """`function(x)`, with advice on errors. `one_by_one` says how to get single points, or is None if x is one."""
    if names is not None:
        return _call_with_names(name, function, x, one_by_one, names)
    try:
        return function(x)
    except RuntimeError as error:  # PyTorch's type for most things
        if one_by_one and (advice := _advice(name, error, tuple(x.shape), one_by_one)):
            raise TypeError(advice) from error
        raise
    except (TypeError, ValueError, IndexError) as error:
        text, shape = str(error), tuple(x.shape)
        given = f"{name} was given a block of points of shape {shape}"
        if any(sign in text for sign in _FLOAT_AS_INDEX):
            cast = "int(x)" if one_by_one is None else "x.astype(int), as in np.asarray(table)[x.astype(int)]"
            remedy = f"Draws are floats, even discrete ones, so cast them: {cast}"
            raise _like(error, f"{name} needs an integer ({text:.200}). {remedy}") from error
        if one_by_one is None:
            if "required positional argument" in text:
                error.add_note(f"{name} gets a point as one array x, with coordinate i as x[i], and then any args.")
            raise
        if len(shape) == 2 and ("values to unpack" in text or _takes_columns(function, x)):
            raise _like(
                error,
                f"{given}, one in each row, but wants a row for each coordinate. Pass it x.T, as in u, v = x.T or "
                f"lambda x: g(x.T); or take coordinate i as x[:, i] ({text:.200})",
            ) from error
        if advice := _advice(name, error, shape, one_by_one):
            raise TypeError(advice) from error
        layout = "coordinate i is x[:, i]" if len(shape) > 1 else "with scalar limits or dist, it has one axis"
        if isinstance(error, IndexError) or shape[0] <= FIRST_ROWS:
            error.add_note(f"{given}: {layout}. If it is written for one point, {one_by_one}.")
        raise


def _call_with_names(
    name: str, function: Callable[[Array], Any], x: Array, one_by_one: str | None, names: Names
) -> Any:
    try:
        return function(x)
    except (TypeError, ValueError, LookupError, AttributeError, RuntimeError) as error:
        text, given = str(error), f"{name} was given {names.described(tuple(x.shape[:-1]) if one_by_one else ())}"
        if isinstance(error, KeyError) and error.args and isinstance(error.args[0], str):
            fix = f"it has no {text}{_arguments.suggestion(error.args[0], names.order)}"
        elif any(sign in text for sign in _FLOAT_AS_INDEX):
            fix = "draws and constants are floats, so cast them to index with them"
        elif "required positional argument" in text:
            fix = "to take the inputs as arguments, wrap it as lambda p: g(**p)"
        elif one_by_one and any(sign in text for sign in _ONE_AT_A_TIME):
            fix = f"use array functions (np.exp for math.exp, np.where for if), or {one_by_one}"
        else:
            fix = f"take an input as p[{names.order[0]!r}]"
            fix += ", and add [:, None] to combine one number a point with a vector" if one_by_one else ""
        error.add_note(f"{given}: {fix}")
        raise


def _like(error: Exception, message: str) -> Exception:
    return next(kind for kind in (TypeError, ValueError, IndexError) if isinstance(error, kind))(message)


def _takes_columns(function: Callable[[Array], Any], x: Array) -> bool:
    if x.shape[0] > FIRST_ROWS or x.shape[0] == x.shape[1]:
        return False
    with contextlib.suppress(Exception):  # users' code fails in any number of ways
        result = function(x.T)
        while isinstance(result, list | tuple | Mapping):
            result = next(iter(result.values() if isinstance(result, Mapping) else result))
        return bool(result.shape[-1:] == x.shape[:1])
    return False


def _advice(name: str, error: Exception, shape: tuple[int, ...], one_by_one: str) -> str | None:
    text = str(error)
    if any(sign in text for sign in _ONE_AT_A_TIME):
        return (
            f"{name} was given a block of points of shape {shape}, but treats it as one number. Use array "
            f"functions (np.exp for math.exp, np.where for if), or {one_by_one}"
        )
    if "required positional argument" in text and len(list(traceback.walk_tb(error.__traceback__))) <= 2:
        return (
            f"{name} was given one array of shape {shape} and returned nothing, as it wants more arguments. "
            "Take coordinate i as x[:, i], and pass any parameters with args="
        )
    if "__array__() was called on traced array" in text:
        return f"{name} passes JAX values to NumPy. Use jax.numpy or xpmc.namespace(x), or pass backend='numpy'"
    return None
