"""The error of a user's function of an estimate's outputs, by the delta method.

The derivatives are finite differences, so the function may be any code. It is also evaluated two standard errors
away on each side, to check that it is nearly linear.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from xpmc._backends import Array, Backend, backend_of, map_leaves
from xpmc._backends.base import is_complex
from xpmc._backends.select import library_of
from xpmc._statistics.checks.verdict import Check
from xpmc._statistics.readout import safe_sqrt
from .arithmetic import MOST_BEND, as_numbers, derived
from .indexing import MAX_COV_COLUMNS, picked
from .layout import Layout, by_name, flattened, layout_of

_STEP, _REACH = 1 / 8, 2.0  # standard errors
_LEAST_STEP = 256  # units in the last place


class _Function:
    """The user's `g`, from P flat outputs to Q flat results."""

    def __init__(self, be: Backend, g: Callable[[Any], Any], value: Array, layout: Layout | None) -> None:
        self.be, self.g, self.given_shape, self.given_layout = be, g, value.shape, layout
        self.at, self.layout = be.xp.reshape(value, (-1,)), None
        result = self._result(self.at)
        if isinstance(result, dict):
            self.layout = layout_of("what g returns", result)
        result = self._array(result)
        self.shape, self.center = tuple(result.shape), be.xp.reshape(result, (-1,))

    def _result(self, flat: Array) -> Any:
        be = self.be
        value = be.as_result(be.xp.reshape(be.copy(flat), self.given_shape))
        result = self.g(value if self.given_layout is None else by_name(self.given_layout, value))
        if isinstance(result, Mapping):
            return {key: self._numbers(part) for key, part in result.items()}
        return self._numbers(result)

    def _numbers(self, result: Any) -> Array:
        if isinstance(result, list | tuple) and result:
            return self.be.xp.stack([self._numbers(part) for part in result])
        if not (library_of(result) or isinstance(result, int | float | complex) or hasattr(result, "dtype")):
            raise TypeError(f"g must return numbers, or a dict of them, but returned {result!r:.80}")
        return as_numbers(self.be, result)

    def _array(self, result: Any) -> Array:
        return result if self.layout is None else flattened(self.be, self.layout, result)

    def linear_part(self, residual: Array) -> Array:
        """What a small `residual` of the outputs makes of the results."""
        up, down = (self._array(self._result(self.at + sign * self.be.xp.reshape(residual, (-1,)))) for sign in (1, -1))
        return (up - down) / 2

    def rise(self, step: Array) -> Array:
        """g(at + step) − g(at). It is NaN if `g` raises, and 0 where both are the same infinity or NaN."""
        xp = self.be.xp
        try:
            moved = xp.reshape(self._array(self._result(self.at + step)), (-1,))
        except (ArithmeticError, ValueError):
            moved = self.center * math.nan
        is_same = (moved == self.center) | (xp.isnan(moved) & xp.isnan(self.center))
        return xp.where(is_same, xp.zeros_like(moved), moved - self.center)


class _Response(NamedTuple):
    """How each of the Q results changes when some outputs move."""

    change: Array
    """The linear change for a move of one standard error."""
    bend: Array
    """The second difference over `_REACH` standard errors."""
    reads: Array


def applied(estimate: Any, layout: Layout | None, g: Callable[[Any], Any]) -> tuple[Any, Layout | None]:
    """The flat estimate of `g` of the flat `estimate`'s value, and its layout."""
    if estimate._batch_axes:
        raise ValueError("apply takes one estimate; for a batch, use jax.vmap(lambda est: est.apply(g))")
    be = backend_of(estimate.stderr)
    with be.scope():
        xp, function = be.xp, _Function(be, g, estimate.value, layout)
        has_cov = estimate.cov is not None and estimate._part_errors is None
        found = (_with_cov if has_cov else _one_by_one)(be, estimate, function)
        floor = 16 * be.eps * xp.abs(function.center)
        is_bent = ~(found.bend <= _REACH**2 * MOST_BEND * found.scale + floor) | ~xp.isfinite(function.center)
        value, errors, is_bent = (xp.reshape(a, function.shape) for a in (function.center, found.errors, is_bent))
        checks = {"nonlinear": Check.of_outputs(is_bent)}
        if found.mixes is not None:
            checks["needs_cov"] = Check.of_outputs(xp.reshape(found.mixes, function.shape))
        base, stderr = found.base, be.stop_gradient(found.base.stderr)
        round_off = xp.abs(be.stop_gradient(errors)) * xp.where(stderr > 0, base._basis.round_off / stderr, 0.0)
        residuals = map_leaves(be.vectorized(function.linear_part), estimate._residuals)
        return derived(be, base, value, errors, round_off, checks, residuals)._replace(cov=found.cov), function.layout


class _Propagated(NamedTuple):
    base: Any
    """The estimate with, for each result, the checks and figures of the outputs that it reads."""
    errors: Array
    scale: Array
    """What the errors would be with no correlation. The `bend` is judged against it."""
    bend: Array
    cov: Array | None = None
    mixes: Array | None = None


def _steps(be: Backend, function: _Function, errors: Array) -> Array:
    """The finite-difference steps. None is 0, so even an output with no error shows which results depend on it."""
    xp, at, center = be.xp, be.stop_gradient(function.at), be.stop_gradient(be.xp.abs(function.center))
    step = xp.maximum(_STEP * errors, _LEAST_STEP * be.eps * xp.abs(at))
    size = xp.max(xp.where(xp.isfinite(center) & (center > 0), center, 1.0))
    return xp.where((step > 0) & xp.isfinite(step), step, math.sqrt(be.eps) * size)


def _response(be: Backend, function: _Function, errors: Array, direction: Array, share: Array) -> _Response:
    """Move the outputs in `direction`. For each result, `share` is the error of its output over that output's step."""
    xp, step = be.xp, be.stop_gradient(_steps(be, function, errors)) * direction
    reach = _REACH * be.stop_gradient(xp.where(xp.isfinite(errors), errors, 0.0)) * direction
    up, down, far_up, far_down = (function.rise(move) for move in (step, -step, reach, -reach))
    change = xp.where((share == 0) | (up == down), xp.zeros_like(up), (up - down) / 2 * share)
    reads = (up != 0) | (down != 0) | (far_up != 0) | (far_down != 0)
    return _Response(change, be.stop_gradient(xp.abs(far_up + far_down)), reads)


def _shares(be: Backend, function: _Function, errors: Array) -> Array:
    return errors / be.stop_gradient(_steps(be, function, errors))


def _first(be: Backend, flags: Array) -> Array:
    """The first set flag along the first axis, or 0."""
    count = flags.shape[0]
    places = be.column(be.arange(count), flags.ndim)
    return be.integers(be.xp.min(be.xp.where(flags, places, float(count)), axis=0) % count)


def _with_cov(be: Backend, estimate: Any, function: _Function) -> _Propagated:
    xp, errors = be.xp, be.xp.reshape(estimate.stderr, (-1,))
    count, shares = errors.shape[0], _shares(be, function, errors)
    responses = (_response(be, function, errors, be.asarray(be.arange(count) == i), shares[i]) for i in range(count))
    changes, bends, reads = (xp.stack(list(part)) for part in zip(*responses, strict=True))
    reads = reads | (~xp.isfinite(function.at)[:, None] & ~xp.isfinite(function.center))
    correlation = xp.reshape(estimate.cov, (count, count)) / errors[:, None] / errors
    correlation = xp.where(xp.isfinite(correlation), correlation, be.eye(count))
    # Each result is scaled to about 1, so that no square overflows.
    sizes = be.stop_gradient(xp.max(xp.abs(changes), axis=0))
    sizes = xp.where((sizes > 0) & xp.isfinite(sizes), sizes, 1.0)
    loads = changes / sizes
    scale = safe_sqrt(be, xp.sum(xp.abs(loads) ** 2, axis=0))

    def spread(part: Array) -> Array:
        variance = xp.sum(part * be.matmul(correlation, part), axis=0)
        return safe_sqrt(be, xp.maximum(variance, 4 * be.eps * scale * scale)) * sizes

    cov = None
    if is_complex(be, loads):
        total = spread(xp.real(loads)) + 1j * spread(xp.imag(loads))
    else:
        total = spread(loads)
        if loads.shape[1] <= MAX_COV_COLUMNS:
            cov = be.matmul(be.matmul(loads.T, correlation), loads) * sizes[:, None] * sizes
            cov = xp.reshape(cov, function.shape * 2)
    weights = xp.where(xp.isnan(loads), math.inf, xp.abs(be.stop_gradient(loads)))
    base = over_all_read(be, estimate, _first(be, reads & (weights == xp.max(weights, axis=0))), reads, function.shape)
    return _Propagated(base, total, be.stop_gradient(scale) * sizes, xp.max(bends, axis=0), cov)


def over_all_read(be: Backend, estimate: Any, main: Array, reads: Array, shape: tuple[int, ...]) -> Any:
    """A result has the figures of its `main` output, and fails any check that an output which it `reads` fails."""
    xp, checks = be.xp, dict(estimate._checks)
    for name, check in estimate._checks.items():
        if check.axes:
            hits = reads & xp.reshape(check.failed, (-1, 1))
            first = xp.reshape(_first(be, hits), shape)
            check = check.rearranged(lambda a, first=first: be.lookup(xp.reshape(a, (-1,)), first), len(shape))
            checks[name] = check._replace(failed=xp.reshape(xp.any(hits, axis=0), shape))
    dofs = xp.reshape(xp.broadcast_to(be.asarray(estimate._basis.dof), estimate.value.shape), (-1, 1))
    dof = xp.reshape(xp.min(xp.where(reads, dofs, xp.max(dofs)), axis=0), shape)
    base = picked(estimate._replace(cov=None), xp.reshape(main, shape))
    return base._replace(_checks=checks, _basis=base._basis._replace(dof=dof))


def _one_by_one(be: Backend, estimate: Any, function: _Function) -> _Propagated:
    """Where each result reads one output, no covariance is needed, and all outputs can move at once."""
    xp = be.xp
    parts = estimate._part_errors
    moves = [(1.0, estimate.stderr)] if parts is None else [(1.0, xp.real(parts)), (1j, xp.imag(parts))]
    moves = [(unit, xp.reshape(errors, (-1,))) for unit, errors in moves]
    source, mixes = _sources(be, function, moves)
    if not be.is_traced(mixes) and bool(xp.any(mixes)):
        raise ValueError(
            "g combines several outputs, so apply needs their covariance: estimate them with cov=True"
            + ("" if parts is None else ", and as real outputs, one for each part of a complex one")
        )
    responses = [
        _response(be, function, errors, unit, xp.take(_shares(be, function, errors), source)) for unit, errors in moves
    ]
    # The correlation of a complex value's two parts is not kept, so the worst is assumed.
    total = sum(_part_sizes(be, response.change) for response in responses)
    total = total * xp.where(mixes, be.asarray(math.nan), 1.0)
    base = picked(estimate._replace(cov=None), xp.reshape(source, function.shape))
    bend = xp.max(xp.stack([response.bend for response in responses]), axis=0)
    return _Propagated(base, total, be.stop_gradient(xp.abs(total)), bend, None, mixes)


def _part_sizes(be: Backend, array: Array) -> Array:
    xp = be.xp
    return xp.abs(xp.real(array)) + 1j * xp.abs(xp.imag(array)) if is_complex(be, array) else xp.abs(array)


def _sources(be: Backend, function: _Function, moves: list[tuple[complex, Array]]) -> tuple[Array, Array]:
    """The output that each result reads, found a binary digit at a time; and whether it reads more than one."""
    xp, places = be.xp, be.arange(function.at.shape[0])
    # Steps in irrational ratios do not cancel in a result such as a − b.
    uneven = 1 + (places * (math.sqrt(5) - 1) / 2) % 1
    step = be.stop_gradient(sum(unit * _steps(be, function, errors) * uneven for unit, errors in moves))
    source, mixes = xp.zeros_like(xp.abs(function.center)), xp.zeros_like(function.center == 0)
    for digit in range((places.shape[0] - 1).bit_length()):
        is_set = be.asarray((places // 2**digit) % 2)
        with_digit, without = (
            (function.rise(step * part) != 0) | (function.rise(-_REACH / _STEP * step * part) != 0)
            for part in (is_set, 1 - is_set)
        )
        source, mixes = source + 2**digit * be.asarray(with_digit), mixes | (with_digit & without)
    is_spoiled = ~xp.isfinite(function.at)
    first_spoiled = be.asarray(_first(be, is_spoiled))
    source = xp.where(~xp.isfinite(function.center) & xp.any(is_spoiled), first_spoiled, source)
    return be.integers(be.clip(source, 0.0, places.shape[0] - 1.0)), mixes
