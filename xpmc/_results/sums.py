"""Sums of estimates: over the independent runs of a batch, or over the outputs of one run. All take flat estimates."""

import math
from typing import Any

import numpy as np

from xpmc._backends import Array, Backend, backend_of, map_leaves
from xpmc._backends.base import is_complex
from xpmc._statistics.checks.verdict import Check
from xpmc._statistics.readout import safe_sqrt
from .arithmetic import derived, without_one_run
from .indexing import picked, positions_in
from .layout import Layout
from .propagation import over_all_read
from .seeds import repeats_a_seed, seeds_of

_WORST_WHEN_LARGE = ("tail_index", "weight_cv", "variance_ratio")


def summed(estimate: Any, layout: Layout | None, axis: Any) -> Any:
    be, batch = backend_of(estimate.stderr), estimate._batch_axes
    ndim = estimate.value.ndim if layout is None else batch
    if layout is not None and not batch:
        raise ValueError("named outputs are not added to each other; pick one by its name, or use apply")
    try:
        axes = np.lib.array_utils.normalize_axis_tuple(range(ndim) if axis is None else axis, ndim)
    except (TypeError, ValueError):
        raise ValueError(f"axis must be None, or different ones of this estimate's {ndim} axes, not {axis!r}") from None
    if 0 in estimate.value.shape:
        raise ValueError("this batch is empty, so there is nothing to sum")
    with be.scope():
        if own := tuple(each - batch for each in axes if each >= batch):
            estimate = be.vectorized(lambda one: _over_outputs(be, one, own), batch)(estimate)
        for each in sorted((each for each in axes if each < batch), reverse=True):
            estimate = _over_runs(be, estimate, each)
    return estimate


def _over_outputs(be: Backend, estimate: Any, axes: tuple[int, ...]) -> Any:
    xp, ndim, positions = be.xp, estimate.value.ndim, positions_in(estimate)
    firsts = positions.min(axis=axes, keepdims=True)
    if estimate.cov is None and firsts.size < positions.size:
        raise ValueError("the outputs of one run are not independent, so a sum over them needs cov=True")
    value, apart = xp.sum(estimate.value, axis=axes), xp.sum(estimate.stderr, axis=axes)
    if estimate.cov is None:
        base, errors, cov = picked(estimate, firsts.reshape(value.shape)), apart, None
    else:
        reads = be.adopt(np.broadcast_to(firsts, positions.shape).reshape(-1, 1) == firsts.ravel())
        base = over_all_read(be, estimate, be.integers(firsts.ravel()), reads, tuple(value.shape))
        cov = xp.sum(estimate.cov, axis=(*axes, *(ndim + axis for axis in axes)))
        variances = xp.reshape(xp.real(xp.linalg.diagonal(xp.reshape(cov, (firsts.size, -1)))), value.shape)
        # Terms that cancel leave round-off. If the squares were out of range, the errors are added as they are.
        errors = safe_sqrt(be, xp.maximum(variances, be.eps * apart**2))
        errors = xp.where(xp.isfinite(errors) & (apart**2 > be.tiny / be.eps), errors, apart)
    errors = errors * (1 + 1j) if is_complex(be, value) else errors  # either part may hold all of it
    round_off = xp.sum(xp.broadcast_to(be.asarray(estimate._basis.round_off), positions.shape), axis=axes)
    residuals = map_leaves(lambda each: xp.sum(each, axis=tuple(1 + axis for axis in axes)), estimate._residuals)
    return derived(be, base, value, errors, round_off, {}, residuals)._replace(cov=cov)


def _over_runs(be: Backend, estimate: Any, axis: int) -> Any:
    xp, batch, runs = be.xp, estimate._batch_axes, estimate.value.shape[axis]
    seeds, basis, diagnostics = seeds_of(estimate), estimate._basis, estimate.diagnostics
    if not seeds.are_all_ours:
        raise ValueError(
            "a sum over a batch needs independent keys, and these estimates are of your own draws. "
            "Sum the draws, and take one mean"
        )
    shared, keys = repeats_a_seed(be, seeds, estimate.value.shape[:batch], axis)
    if not be.is_traced(shared) and bool(xp.any(shared)):
        raise ValueError(
            "the runs of this batch share a key, so their errors are not independent; "
            "map over jax.random.split(key, count) as well"
        )

    def total(array: Array) -> Array:
        return xp.sum(array, axis=axis)

    def in_quadrature(errors: Array) -> Array:
        unit = be.stop_gradient(xp.max(errors, axis=axis, keepdims=True)) + be.tiny
        return xp.squeeze(unit, axis) * xp.sqrt(total((errors / unit) ** 2) + be.tiny)

    errors = stderr = in_quadrature(estimate.stderr)
    if (parts := estimate._part_errors) is not None:
        errors = in_quadrature(xp.real(parts)) + 1j * in_quadrature(xp.imag(parts))
    # Welch and Satterthwaite's degrees of freedom.
    dofs, shares = estimate._aligned(basis.dof), be.stop_gradient(estimate.stderr / xp.expand_dims(stderr, axis))
    inverse = total(shares**4 / dofs)
    first = map_leaves(lambda leaf: xp.take(leaf, 0, axis=axis), without_one_run(estimate))
    base = first._replace(
        diagnostics=diagnostics._replace(
            **{name: xp.max(getattr(diagnostics, name), axis=axis) for name in _WORST_WHEN_LARGE},
            **{name: xp.max(figure, axis=axis) for name, figure in diagnostics._failure_figures().items()},
            ess=xp.min(diagnostics.ess, axis=axis),
            nonfinite=total(diagnostics.nonfinite),
        ),
        _basis=first._basis._replace(dof=xp.where(inverse > 0, 1 / inverse, xp.min(dofs, axis=axis))),
        _checks={name: _of_any_run(be, check, axis) for name, check in estimate._checks.items()},
        _fixed_n=estimate._fixed_n and estimate._fixed_n * runs,
        _traced_n=map_leaves(total, estimate._traced_n),
        _sources=seeds.known,
        _source_keys=keys,
    )
    errors = errors * base._aligned(xp.where(shared, be.asarray(math.nan), 1.0))
    round_off, residuals = total(estimate._aligned(basis.round_off)), map_leaves(total, estimate._residuals)
    result = derived(be, base, total(estimate.value), errors, round_off, {"same_seed": Check(shared)}, residuals)
    return result._replace(cov=map_leaves(total, estimate.cov))


def _of_any_run(be: Backend, check: Check, axis: int) -> Check:
    """With the figures of the first run that fails it."""
    xp = be.xp

    def at_first(failed: Array, figure: Array) -> Array:
        first = xp.argmax(failed, axis=axis, keepdims=True)
        first = xp.reshape(first, (*first.shape, *[1] * (figure.ndim - first.ndim)))
        return xp.squeeze(xp.take_along_axis(figure, first, axis=axis), axis)

    return check._replace(
        failed=xp.any(check.failed, axis=axis),
        own_figures=tuple(at_first(check.failed, figure) for figure in check.own_figures),
        figures=tuple(at_first(check.any_failed(), figure) for figure in check.figures),
    )
