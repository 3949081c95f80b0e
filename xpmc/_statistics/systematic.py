"""Systematic resampling, which repeats a point only if it must."""

from xpmc._backends import Array, Backend, Stream

_FEW = (
    "The {count:,} draws were resampled from weighted points that are worth only {worth:,.0f}, so many of them repeat. "
    "Ask for fewer, or {remedy}."
)


def resampled_rows(be: Backend, weights: Array, stream: Stream, count: int) -> tuple[Array, Array]:
    """`count` rows in random order, each drawn in proportion to its weight; and the effective number of points."""
    xp = be.xp
    ends, u = xp.cumulative_sum(weights), stream.uniform((count + 1,))
    levels = (be.asarray(xp.argsort(u[1:], stable=True)) + u[0]) * (ends[-1] * (1 - be.eps) / count)
    return xp.searchsorted(ends, levels, side="right"), ends[-1] ** 2 / be.dot(weights, weights)


def too_many_draws(count: int, worth: float, remedy: str) -> str:
    return _FEW.format(count=count, worth=worth, remedy=remedy)
