"""What JAX lacks: the inverse incomplete gamma and beta functions, and linear systems in float64 on a TPU."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy import special

from ..trees import Array

_MAX_STEPS = 100


def _solve(log_tail: Callable[[Array], tuple[Array, Array]], target: Array, start: Array, rising: Any) -> Array:
    """Solve log_tail(t) = target by Newton steps kept inside a bracket. `log_tail` also gives its slope."""
    info = jnp.finfo(start.dtype)
    reach = -jnp.log(info.tiny)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, t, low, high, done = state
        value, slope = log_tail(t)
        above = (value > target) == rising
        low, high = jnp.where(above, low, t), jnp.where(above, t, high)
        newton = t - (value - target) / slope
        inside = (newton >= low) & (newton <= high)
        following = jnp.where(inside, newton, (low + high) / 2)
        # Convergence is quadratic, so a Newton step this small leaves only round-off.
        small = jnp.abs(following - t) <= jnp.where(inside, info.eps**0.7, info.eps) * (1 + jnp.abs(t))
        return count + 1, jnp.where(done, t, following), low, high, done | small | jnp.isnan(target)

    edge = jnp.full_like(start, reach)
    state = (0, jnp.clip(jnp.nan_to_num(start), -reach, reach), -edge, edge, jnp.zeros(start.shape, bool))
    root = jax.lax.while_loop(lambda s: (s[0] < _MAX_STEPS) & ~jnp.all(s[4]), step, state)[1]
    return jnp.where(jnp.isnan(target), jnp.nan, root)


@jax.custom_jvp
def _gamma_quantile(a: Array, below: Array, above: Array) -> Array:
    lower = below < 0.5

    def log_tail(t: Array) -> tuple[Array, Array]:
        x = jnp.exp(t)
        value = jnp.log(jnp.where(lower, special.gammainc(a, x), special.gammaincc(a, x)))
        slope = jnp.exp(a * t - x - special.gammaln(a) - value)
        return value, jnp.where(lower, slope, -slope)

    z = jnp.where(lower, special.ndtri(below), -special.ndtri(above))
    cube_root = 1 - 1 / (9 * a) + z / (3 * jnp.sqrt(a))  # Wilson and Hilferty's approximation
    near_zero = (jnp.log(below) + special.gammaln(a + 1)) / a
    start = jnp.maximum(near_zero, jnp.log(a * jnp.maximum(cube_root, 0) ** 3))
    x = jnp.exp(_solve(log_tail, jnp.log(jnp.where(lower, below, above)), start, lower))
    return jnp.where(below == 0, 0, jnp.where(above == 0, jnp.inf, x))


@_gamma_quantile.defjvp
def _gamma_quantile_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    a, x = primals[0], _gamma_quantile(*primals)
    inverse_density = jnp.exp(x - (a - 1) * jnp.log(x) + special.gammaln(a))
    return x, (tangents[1] - jax.lax.igamma_grad_a(a, x) * tangents[0]) * inverse_density


@jax.custom_jvp
def _beta_quantile(a: Array, b: Array, p: Array) -> Array:
    # Solve in the nearer tail, where the probability keeps its relative accuracy.
    swap = p > 0.5
    a, b, tail = jnp.where(swap, b, a), jnp.where(swap, a, b), jnp.where(swap, 1 - p, p)
    log_beta = special.betaln(a, b)

    def log_tail(t: Array) -> tuple[Array, Array]:
        value = jnp.log(special.betainc(a, b, jax.nn.sigmoid(t)))
        return value, jnp.exp(a * jax.nn.log_sigmoid(t) + b * jax.nn.log_sigmoid(-t) - log_beta - value)

    start = jnp.log(a / b) + special.ndtri(tail) * jnp.sqrt(1 / a + 1 / b)
    logit = jnp.where(tail == 0, -jnp.inf, _solve(log_tail, jnp.log(tail), start, True))
    return jax.nn.sigmoid(jnp.where(swap, -logit, logit))


@_beta_quantile.defjvp
def _beta_quantile_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    (a, b, _), x = primals, _beta_quantile(*primals)
    # JAX cannot differentiate betainc in its parameters; central differences keep 2/3 of the digits.
    h = jnp.finfo(x.dtype).eps ** (1 / 3)
    swap = x > 0.5

    def signed_tail(a: Array, b: Array) -> Array:
        return jnp.where(swap, -special.betainc(b, a, 1 - x), special.betainc(a, b, x))

    by_a = (signed_tail(a * (1 + h), b) - signed_tail(a * (1 - h), b)) / (2 * h * a)
    by_b = (signed_tail(a, b * (1 + h)) - signed_tail(a, b * (1 - h))) / (2 * h * b)
    inverse_density = jnp.exp(special.betaln(a, b) - (a - 1) * jnp.log(x) - (b - 1) * jnp.log1p(-x))
    inverse_density = jnp.where((x > 0) & (x < 1), inverse_density, 0)
    return x, (tangents[2] - by_a * tangents[0] - by_b * tangents[1]) * inverse_density


MISSING: dict[str, Callable[..., Array]] = {
    "gammaincinv": jax.jit(lambda a, p: _gamma_quantile(*jnp.broadcast_arrays(a, p, 1 - p))),
    "gammainccinv": jax.jit(lambda a, q: _gamma_quantile(*jnp.broadcast_arrays(a, 1 - q, q))),
    "betaincinv": jax.jit(lambda a, b, p: _beta_quantile(*jnp.broadcast_arrays(a, b, p))),
}


def solve_by_elimination(matrices: Array, columns: Array) -> Array:
    """Gauss–Jordan elimination with partial pivoting. A TPU has an LU factorisation for float32 alone."""
    size, batch = matrices.shape[-1], jnp.broadcast_shapes(matrices.shape[:-2], columns.shape[:-2])
    rows = jnp.arange(size)[:, None]

    def step(k: Array, both: Array) -> Array:
        sizes = jnp.where(rows >= k, jnp.abs(jax.lax.dynamic_index_in_dim(both, k, -1)), -1)
        chosen = jnp.argmax(sizes, axis=-2, keepdims=True)
        pivot_row = jnp.take_along_axis(both, chosen, axis=-2)
        both = jnp.where(rows == chosen, jax.lax.dynamic_index_in_dim(both, k, -2), both)
        pivot_row = pivot_row / jax.lax.dynamic_index_in_dim(pivot_row, k, -1)
        return jnp.where(rows == k, pivot_row, both - jax.lax.dynamic_index_in_dim(both, k, -1) * pivot_row)

    both = jnp.concat([jnp.broadcast_to(part, (*batch, *part.shape[-2:])) for part in (matrices, columns)], axis=-1)
    return jax.lax.fori_loop(0, size, step, both)[..., size:]
