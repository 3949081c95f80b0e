"""Tell which variances of a weighted sample stand out of its noise."""

from xpmc._backends import Array, Backend


def _beyond_chance(be: Backend, logs: Array, root: Array) -> Array:
    """From 0 to 1, how far to trust the eigenvalues of a sample's covariance, given as `logs` of a common variance.

    From n points in d dimensions they spread by the factors (1 ± `root`)², where that is √(d/n) (Marchenko and Pastur).
    """
    xp = be.xp
    edge = xp.where(logs > 0, 2 * xp.log(1 + root), -2 * xp.log(be.clip(be.asarray(1 - root), be.eps**4, 1.0)))
    return be.clip(1 - (edge / (xp.abs(logs) + be.eps)) ** 4, 0.0, 1.0)


def denoised(be: Backend, values: Array, counts: Array) -> tuple[Array, Array]:
    """Rising eigenvalues (K, dimension), with those that chance could explain made equal; and how many are left."""
    xp, root = be.xp, be.xp.sqrt(values.shape[1] / counts)
    # The median lies below the mean by about a third of d/n.
    center = median_of_rising(be, values) / be.clip(1 - root * root / 3, 0.3, 1.0)
    trusted = _beyond_chance(be, xp.log(values / center), root)
    noise = 1 - trusted
    bulk = (be.dot(noise, values)[:, None] + be.eps * center) / (xp.sum(noise, axis=1, keepdims=True) + be.eps)
    return xp.exp(trusted * xp.log(values) + noise * xp.log(bulk)), xp.sum(trusted, axis=1)


def median_of_rising(be: Backend, rising: Array) -> Array:
    count = rising.shape[1]
    return be.xp.mean(rising[:, (count - 1) // 2 : count // 2 + 1], axis=1, keepdims=True)
