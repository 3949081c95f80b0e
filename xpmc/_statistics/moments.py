"""Means and covariances that can be merged without losing digits."""

from xpmc._backends import Array, Backend, Record, Static, fusable


class Moments(Record):
    """Moments of K columns for each of P outputs, kept apart in L groups (folds or replicates).

    A history has one more axis in front of every field.
    """

    count: Array
    """Units in each group."""
    center: Array
    """(P, L, K). The mean is center + offset, which doubles the working precision. See `group_means`."""
    offset: Array
    spread: Array
    """(P, L, K, K), the mean product of deviations."""
    paired: Static[bool]
    """Whether the spread comes from differences within pairs, and so does not depend on the overall mean."""
    fourth: Array | None
    """(P, L, 1), the mean fourth power of the first column's deviations, for pairs."""
    cross: Array | None
    """(L, P·K, P·K), the spread between all outputs; or a scalar, which asks for it from the groups' means alone."""


def unpaired(count: Array, center: Array, offset: Array, spread: Array) -> Moments:
    """Moments with no pairs, and no covariance between outputs."""
    return Moments(count=count, center=center, offset=offset, spread=spread, paired=False, fourth=None, cross=None)


def with_cov_between_groups(be: Backend, moments: Moments) -> Moments:
    """For replicates. Their means give the covariance between outputs, so no matrix is kept for each of them."""
    return moments._replace(cross=be.constant(0.0))


def _outer(vector: Array) -> Array:
    return vector[..., :, None] * vector[..., None, :]


def _products(be: Backend, left: Array, right: Array) -> Array:
    return be.dot(left[..., :, None, :], right[..., None, :, :])


def _by_group(be: Backend, array: Array) -> Array:
    """(P, L, K, …) as (L, P·K, …)."""
    moved = be.xp.permute_dims(array, (1, 0, *range(2, array.ndim)))
    return be.xp.reshape(moved, (moved.shape[0], -1, *moved.shape[3:]))


def measure(
    be: Backend,
    center: Array,
    deviations: Array,
    *,
    contrasts: Array | None = None,
    weight: int = 1,
    recenter: bool = True,
    offset: Array | None = None,
    cross: bool = False,
) -> Moments:
    """The moments of units `center + deviations`, of shapes (P, 1, K) and (P, L, K, units).

    Each unit counts `weight` times. `recenter=False` saves a pass when `center` is within a few deviations of the mean,
    and so does giving the deviations' mean as `offset`.
    """
    xp, count = be.xp, deviations.shape[-1]
    if contrasts is None and not cross and count == 1:
        offset = deviations[..., 0]
        spread = be.full((*offset.shape, offset.shape[-1]), 0.0)
    elif contrasts is None and not cross and not recenter:
        offset, spread = mean_and_spread(be, deviations, offset)
    else:
        offset = xp.sum(deviations, axis=-1) / count if offset is None else offset
        deviations = deviations - offset[..., None] if contrasts is None else contrasts
        spread = _products(be, deviations, deviations) / count
    fourth = joint = None
    if contrasts is not None:
        squares = be.stop_gradient(contrasts[..., :1, :] ** 2)
        fourth = be.dot(squares, squares) / count
    if cross:
        flat = _by_group(be, deviations)
        joint = be.matmul(flat, xp.matrix_transpose(flat)) / count
    return Moments(
        count=be.constant(float(count * weight)),
        center=center if center.shape == offset.shape else xp.broadcast_to(center, offset.shape),
        offset=offset,
        spread=spread,
        paired=contrasts is not None,
        fourth=fourth,
        cross=joint,
    )


@fusable
def mean_and_spread(be: Backend, deviations: Array, known_mean: Array | None) -> tuple[Array, Array]:
    """In one pass, which keeps its digits only if the mean of the `deviations` (P, L, K, units) is small."""
    count = deviations.shape[-1]
    mean = be.xp.sum(deviations, axis=-1) / count if known_mean is None else known_mean
    return mean, _products(be, deviations, deviations) / count - _outer(mean)


def group_means(be: Backend, center: Array, deviations: Array, weight: int) -> Moments:
    """Like `measure`, but only the groups' means, about one shared center. That takes a third of the memory."""
    count = deviations.shape[-1]
    offset = deviations[..., 0] if count == 1 else be.xp.sum(deviations, axis=-1) / count
    return unpaired(be.constant(float(count * weight)), center, offset, be.full((1, 1, 1, 1), 0.0))


def measure_weighted(be: Backend, columns: Array, weights: Array) -> Moments:
    """The moments of `columns` (P, K, rows) in one group, with a weight for each row."""
    xp, total = be.xp, be.xp.sum(weights)
    mean = be.dot(columns, weights) / total
    center, deviations = mean[:, None, :], columns - mean[..., None]
    spread = _products(be, deviations * weights, deviations)[:, None, ...] / total
    return unpaired(total, center, xp.zeros_like(center), spread)


def measure_history(
    be: Backend, whole: Moments, center: Array, deviations: Array, contrasts: Array | None, counts: Array
) -> Moments:
    """For each of `counts`, the moments of that many leading units. `whole` is those of them all."""
    xp = be.xp
    count = xp.reshape(counts, (-1, 1, 1, 1))

    def running_mean(terms: Array) -> Array:
        sums = xp.cumulative_sum(terms, axis=-1, include_initial=True)
        picked = xp.moveaxis(xp.take(sums, be.integers(counts), axis=-1), -1, 0)
        return picked / be.column(be.clip(counts, 1.0, be.huge), picked.ndim)

    deviations = deviations - whole.offset[..., None]
    drift = running_mean(deviations)
    scatter = deviations if contrasts is None else contrasts
    if scatter.shape == deviations.shape:
        spread = running_mean(scatter[..., :, None, :] * scatter[..., None, :, :])
    else:  # contrasts between parts of a net belong to the block as a whole
        spread = xp.broadcast_to(whole.spread, (counts.shape[0], *whole.spread.shape))
    return whole._replace(
        count=count,
        center=xp.broadcast_to(center, drift.shape),
        offset=whole.offset + drift,
        spread=spread if whole.paired else spread - _outer(drift),
        fourth=None,
        cross=None,
    )


def merge_moments(be: Backend, a: Moments, b: Moments) -> Moments:
    """Chan, Golub and LeVeque's update, with the mean carried in two floats."""
    count = a.count + b.count
    share = b.count / (be.xp.where(count > 0, count, 1.0) if count.ndim else count)
    if a.center.shape != a.offset.shape:  # from `group_means`
        offset = b.offset - a.offset
        offset += b.center - a.center
        offset *= share
        offset += a.offset
        return a._replace(count=count, offset=offset)
    gap = (b.center - a.center) + (b.offset - a.offset)
    offset = a.offset + share * gap
    center = a.center + offset
    rest = 1 - share
    spread = a.spread * rest[..., None] + b.spread * share[..., None]
    if not a.paired:
        spread = spread + (share * rest)[..., None] * _outer(gap)
    return a._replace(
        count=count,
        center=center,
        offset=offset - (center - a.center),
        spread=spread,
        fourth=None if a.fourth is None or b.fourth is None else a.fourth * rest + b.fourth * share,
        cross=_merged_cross(be, a, b, share, gap),
    )


def _merged_cross(be: Backend, a: Moments, b: Moments, share: Array, gap: Array) -> Array | None:
    if a.cross is None or b.cross is None:
        return None
    if not (a.cross.ndim and b.cross.ndim):  # replicates from an older checkpoint hold matrices that nothing reads
        return b.cross if a.cross.ndim else a.cross
    # In place, as a new matrix costs more than the arithmetic.
    cross = a.cross * (1 - share)
    cross += b.cross * share
    if not a.paired:
        cross += share * (1 - share) * _outer(_by_group(be, gap))
    return cross


def rescale_moments(be: Backend, moments: Moments, factor: Array) -> Moments:
    """The moments of the columns multiplied by `factor` (P, K)."""
    per_group = factor[:, None, :]
    fourth, cross = moments.fourth, moments.cross
    return moments._replace(
        center=moments.center * per_group,
        offset=moments.offset * per_group,
        spread=moments.spread * _outer(per_group),
        fourth=None if fourth is None else fourth * per_group[..., :1] ** 4,
        cross=cross if cross is None or not cross.ndim else cross * _outer(be.xp.reshape(factor, (-1,))),
    )


def pool_groups(be: Backend, moments: Moments) -> tuple[Array, Array]:
    """The mean (P, K) and spread (P, K, K) of all groups together."""
    xp, groups = be.xp, moments.center.shape[1]
    means = moments.center + moments.offset
    if groups == 1:
        return means[:, 0, :], moments.spread[:, 0, ...]
    mean = xp.sum(means, axis=1, keepdims=True) / groups
    return mean[:, 0, :], xp.sum(moments.spread + _outer(means - mean), axis=1) / groups
