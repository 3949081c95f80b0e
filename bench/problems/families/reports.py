"""Quantiles, shortfalls and histograms."""

import itertools
from functools import partial
from operator import itemgetter

import numpy as np
from scipy import special, stats

import xpmc
from bench.problems.families.case import (
    Case,
    direction,
    equicorrelation,
    log_uniform,
    normals,
    over_cube,
    picking,
    rotation,
    whole,
)
from bench.problems.families.references import gauss_rule, lognormal_excess, quadrature, root


def shortfall_of_a_count(rng):
    """The expected shortfall of a Poisson count, which has an atom at its quantile."""
    rate, p = log_uniform(rng, 0.5, 30), rng.uniform(0.6, 0.995)
    counts, quantile = np.arange(500), stats.poisson.ppf(p, rate)
    exact = quantile + np.maximum(counts - quantile, 0) @ stats.poisson.pmf(counts, rate) / (1 - p)
    return Case(partial(xpmc.shortfall, lambda k: k, xpmc.Poisson(rate), p), exact)


def quantile_of_a_total(rng):
    """An upper quantile of a sum of gamma claims, from the median to one in 10,000."""
    shapes, p = rng.uniform(0.5, 3, whole(rng, 1, 6)), 1 - log_uniform(rng, 1e-4, 0.5)
    call = partial(xpmc.quantile, lambda x: x.sum(axis=1), xpmc.Gamma(shapes), p)
    return Case(call, stats.gamma.isf(1 - p, shapes.sum()))


def bin_of_a_projection(rng):
    """One bin of the histogram of a linear function of normal inputs."""
    d, count = whole(rng, 1, 8), whole(rng, 4, 20)
    axis, edges = direction(rng, d), np.linspace(-rng.uniform(1, 2.5), rng.uniform(1, 2.5), count + 1)
    k = rng.integers(count)
    call = picking(itemgetter(k), xpmc.expect, lambda z: 1.0, normals(d), bins=(lambda z: z @ axis, edges))
    return Case(call, np.diff(stats.norm.cdf(edges))[k], unit=1)


def quantile_between_regimes(rng):
    """The value at risk of a loss with a calm regime and a crash. It may fall in the thin stretch between them."""
    crash, size, spread = log_uniform(rng, 0.005, 0.1), rng.uniform(3, 9), rng.uniform(0.5, 2)
    p = 1 - crash * log_uniform(rng, 0.3, 3)
    loss = xpmc.Mixture([xpmc.Normal(), xpmc.Normal(size, spread)], [1 - crash, crash])
    beyond = lambda t: (1 - crash) * special.ndtr(-t) + crash * special.ndtr((size - t) / spread)
    return Case(partial(xpmc.quantile, lambda x: x, loss, p), root(lambda t: beyond(t) - (1 - p), -5, 30), 1e-11)


def bin_of_a_spectrum(rng):
    """One bin of an integral, split by the product of the coordinates. Each bin holds at least 1% of the cube."""
    d, count, power = whole(rng, 2, 5), whole(rng, 4, 16), rng.uniform(-0.3, 1.5)
    volumes = np.cumsum(0.01 + (0.99 - 0.01 * count) * rng.dirichlet(np.ones(count + 1)))[:-1]
    edges = np.append(np.exp(-stats.gamma.isf(volumes, d)), 1)
    product, total, k = lambda x: x.prod(axis=1), (1 + power) ** -d, rng.integers(count)
    call = picking(itemgetter(k), over_cube(lambda x: product(x) ** power, d), bins=(product, edges))
    return Case(call, total * np.diff(special.gammaincc(d, -(1 + power) * np.log(edges)))[k], unit=total)


def shortfall_of_a_portfolio(rng):
    """The expected shortfall of a few assets with Student's tails, which Student's copula makes fall together."""
    d, df, p = whole(rng, 2, 3), rng.uniform(3, 10), 1 - log_uniform(rng, 1e-3, 0.05)
    holdings, matrix = rng.uniform(0.2, 1, d), equicorrelation(d, rng.uniform(0, 0.8))
    losses = xpmc.Joint(*[xpmc.StudentT(df)] * d, correlation=matrix, df=df)
    quantile = stats.t.isf(1 - p, df)
    of_one = stats.t.pdf(quantile, df) * (df + quantile**2) / ((df - 1) * (1 - p))
    call = partial(xpmc.shortfall, lambda x: x @ holdings, losses, p)
    return Case(call, of_one * np.sqrt(holdings @ matrix @ holdings), 1e-11)


def weakest_link(rng):
    """A low quantile of the strength of a chain of Weibull links, down to one in 100,000."""
    shape, scales, p = log_uniform(rng, 1, 12), rng.uniform(1, 1.5, whole(rng, 1, 6)), log_uniform(rng, 1e-5, 0.1)
    call = partial(xpmc.quantile, lambda x: x.min(axis=1), xpmc.Weibull(shape, scales), p)
    return Case(call, (-np.log1p(-p) / (scales**-shape).sum()) ** (1 / shape))


def hedged_book(rng):
    """The value at risk of a delta-hedged book, whose loss is a quadratic form of both signs. Its tail is a ring."""
    curvatures = np.array([1, rng.uniform(-2, -0.2), rng.uniform(0.2, 0.85)])[: whole(rng, 2, 3)]
    d, p = 2 * len(curvatures) + whole(rng, 0, 4), 1 - log_uniform(rng, 1e-5, 0.05)
    # Each curvature acts on a plane, so the loss is a weighted sum of exponentials.
    axes, halves = rotation(rng, d)[:, : 2 * len(curvatures)], np.repeat(curvatures, 2) / 2
    losing = curvatures[curvatures > 0]
    residues = np.array([np.prod(one / (one - curvatures[curvatures != one])) for one in losing])
    exact = root(lambda t: residues @ np.exp(-t / losing) - (1 - p), 0, 40)
    return Case(partial(xpmc.quantile, lambda z: (z @ axes) ** 2 @ halves, normals(d), p), exact)


def shortfall_net_of_a_layer(rng):
    """The expected shortfall of a lognormal loss net of a reinsured layer. It is flat until the layer is used up."""
    d, sigma, attached = whole(rng, 1, 6), rng.uniform(0.4, 1.3), log_uniform(rng, 0.01, 0.1)
    loadings, p = sigma * direction(rng, d), 1 - attached * log_uniform(rng, 0.1, 3)
    chances = np.array([attached, attached * log_uniform(rng, 0.01, 0.3), 1 - p])
    attachment, exhaustion, quantile = np.exp(-sigma * special.ndtri(chances))
    net = lambda gross: np.minimum(gross, attachment) + np.maximum(gross - exhaustion, 0)
    excess = lambda level: lognormal_excess(0, sigma, max(level, quantile))
    exact = net(quantile) + (excess(quantile) - excess(attachment) + excess(exhaustion)) / (1 - p)
    return Case(partial(xpmc.shortfall, lambda z: net(np.exp(z @ loadings)), normals(d), p), exact, 1e-12)


def jacobian_peak(rng):
    """One bin of the transverse momentum from a narrow resonance's decay. The spectrum ends in a sharp peak."""
    width, count = log_uniform(rng, 0.003, 0.05), whole(rng, 5, 14)
    edges, k = np.linspace(rng.uniform(0.2, 0.3), rng.uniform(0.55, 0.65), count + 1), rng.integers(count)
    resonance = lambda mass: width / ((mass**2 - 1) ** 2 + width**2)
    f = lambda x: resonance(x[:, 0]) * (1 + x[:, 1] ** 2)
    momentum = lambda x: x[:, 0] / 2 * np.sqrt(1 - x[:, 1] ** 2)

    def above(edge):
        # The mass is its threshold plus a square, which removes a root at the threshold.
        nodes, weights = gauss_rule(np.sqrt([max(0.5 - 2 * edge, 0), 1.5 - 2 * edge]), 400)
        mass = 2 * edge + nodes**2
        cosine = nodes * np.sqrt(mass + 2 * edge) / mass
        return weights @ (2 * nodes * resonance(mass) * (cosine + cosine**3 / 3))

    call = picking(itemgetter(k), xpmc.integrate, f, [(0.5, 1.5), (0, 1)], bins=(momentum, edges))
    return Case(call, above(edges[k]) - above(edges[k + 1]), 1e-12, unit=1)


def quantile_of_a_ratio(rng):
    """A high quantile of a cost per unit of effect. The effect may be near 0, so the tail is a sliver in the bulk."""
    cost, effect, p = rng.uniform(0, 5), rng.uniform(1, 4), 1 - log_uniform(rng, 1e-4, 0.05)
    nodes, weights = gauss_rule([-10, 0, 15], 60)
    weights = weights * stats.norm.pdf(nodes - cost)
    beyond = lambda t: weights @ abs(special.ndtr(nodes / t - effect) - special.ndtr(-effect))
    exact = np.exp(root(lambda log_ratio: beyond(np.exp(log_ratio)) - (1 - p), -3, 12))
    return Case(partial(xpmc.quantile, lambda x: x[:, 0] / x[:, 1], xpmc.Normal([cost, effect]), p), exact, 1e-11)


def quantile_of_the_range(rng):
    """A control limit for the range of three to eight normal readings. Any pair of them can set the upper limit."""
    d, chance = whole(rng, 3, 8), log_uniform(rng, 1e-5, 0.02)
    is_upper = rng.random() < 0.7

    def tail(width):
        def given_the_least(x):
            above, beyond = special.ndtr(-x), special.ndtr(-x - width)
            within = above - beyond
            # The difference of two powers is factored, so that it does not cancel.
            outside = beyond * sum(above**k * within ** (d - 2 - k) for k in range(d - 1))
            return np.exp(-(x**2) / 2) * (outside if is_upper else within ** (d - 1))

        return d * quadrature(given_the_least, [-13, 9], 14) / np.sqrt(2 * np.pi)

    exact = root(lambda width: tail(width) - chance, 1e-3, 9)
    call = partial(xpmc.quantile, lambda z: np.ptp(z, axis=1), normals(d), 1 - chance if is_upper else chance)
    return Case(call, exact, 1e-11)


def shortfall_of_a_few_policies(rng):
    """The expected shortfall of three to six policies that seldom claim. One big claim or several small ones count."""
    d, p = whole(rng, 3, 6), 1 - log_uniform(rng, 1e-5, 0.01)
    chances, sizes = np.sort(log_uniform(rng, 0.005, 0.2, d))[::-1], np.sort(log_uniform(rng, 1, 10, d))
    spreads = sizes * rng.uniform(0.05, 0.25, d)
    # Given which policies claim, the total is normal.
    claims = (np.arange(1, 2**d)[:, None] >> np.arange(d)) % 2
    weights = np.where(claims, chances, 1 - chances).prod(axis=1)
    means, deviations = claims @ sizes, np.sqrt(claims @ spreads**2)
    quantile = root(lambda t: weights @ special.ndtr((means - t) / deviations) - (1 - p), 0, 200)
    scores = (means - quantile) / deviations
    exact = weights @ (means * special.ndtr(scores) + deviations * stats.norm.pdf(scores)) / (1 - p)
    loss = lambda x: np.where(x[:, :d] < chances, x[:, d:], 0).sum(axis=1)
    inputs = [xpmc.Uniform(0, np.ones(d)), xpmc.Normal(sizes, spreads)]
    return Case(partial(xpmc.shortfall, loss, inputs, p), exact, 1e-12)


def rainbow(rng):
    """One bin of the angle at which light leaves a drop, over a band of colours. The rays pile up at a caustic."""
    least, count = rng.uniform(1.3, 1.5), whole(rng, 4, 14)
    most = least + log_uniform(rng, 0.002, 0.03)
    leaving = lambda incidence, index: 4 * np.arcsin(np.sin(incidence) / index) - 2 * incidence
    caustic = leaving(np.arccos(np.sqrt((least**2 - 1) / 3)), least)
    edges, k = caustic - np.linspace(rng.uniform(0.12, 0.25), 0, count + 1), rng.integers(count)

    def above(edge):
        # A ray leaves beyond the edge if the refractive index is under this limit.
        limit = lambda incidence: np.sin(incidence) / np.sin(edge / 4 + incidence / 2)
        peak = root(lambda i: np.tan(i) - 2 * np.tan(edge / 4 + i / 2), 0, 1.57)
        kinks = [0, np.pi / 2]
        for index in (least, most):
            for end in (0, np.pi / 2):
                if limit(end) < index < limit(peak):
                    kinks.append(root(lambda i, index=index: limit(i) - index, *sorted([end, peak])))
        return quadrature(lambda i: np.sin(2 * i) * np.clip(limit(i) - least, 0, most - least), sorted(kinks), 4)

    f, angle = lambda x: np.sin(2 * x[:, 0]) / (most - least), lambda x: leaving(x[:, 0], x[:, 1])
    call = picking(itemgetter(k), xpmc.integrate, f, [(0, np.pi / 2), (least, most)], bins=(angle, edges))
    return Case(call, (above(edges[k]) - above(edges[k + 1])) / (most - least), 1e-12, unit=1)


def smirnov_critical_value(rng):
    """A critical value of the one-sided Kolmogorov-Smirnov test on 5 to 16 readings. Any rank may set the gap."""
    count, level = whole(rng, 5, 16), log_uniform(rng, 1e-4, 0.1)
    steps = np.arange(1, count + 1) / count
    gap = lambda u: (steps - np.sort(u, axis=1)).max(axis=1)
    exact = root(lambda t: special.smirnov(count, t) - level, 0, 1)
    return Case(partial(xpmc.quantile, gap, xpmc.Uniform(0, np.ones(count)), 1 - level), exact, 1e-12)


def edge_of_a_droplet(rng):
    """One bin of the outermost radius of three to six electrons in a Landau level. They avoid each other."""
    count, length = whole(rng, 3, 6), log_uniform(rng, 5, 30)

    def log_density(z):
        x, y = np.ascontiguousarray(z.T).reshape(2, count, -1) / length
        repulsion = 1.0
        for i, j in itertools.combinations(range(count), 2):
            repulsion = repulsion * ((x[i] - x[j]) ** 2 + (y[i] - y[j]) ** 2)
        with np.errstate(divide="ignore"):
            return np.log(repulsion) - (x * x + y * y).sum(axis=0) / 2

    outermost = lambda z: np.sqrt((z[:, :count] ** 2 + z[:, count:] ** 2).max(axis=1))
    # By Kostlan's theorem, the squared radii are like independent gamma draws.
    within = lambda r: special.gammainc(np.arange(1, count + 1), (r / length) ** 2 / 2).prod()
    low, high = (root(lambda r, p=p: within(r) - p, 0, 10 * length) for p in (0.02, 0.99))
    edges = np.linspace(low, high, whole(rng, 5, 12) + 1)
    k = rng.integers(len(edges) - 1)
    proposal = xpmc.Normal(np.zeros(2 * count), length * np.sqrt((count + 1) / 2) * rng.uniform(0.95, 1.15))
    electrons, bins = xpmc.Unnormalized(log_density), (outermost, edges)
    call = picking(lambda est: est[k], xpmc.expect, lambda z: 1.0, electrons, proposal=proposal, bins=bins)
    return Case(call, within(edges[k + 1]) - within(edges[k]), unit=1)


FAMILIES = [
    shortfall_of_a_count,
    quantile_of_a_total,
    bin_of_a_projection,
    quantile_between_regimes,
    bin_of_a_spectrum,
    shortfall_of_a_portfolio,
    weakest_link,
    hedged_book,
    shortfall_net_of_a_layer,
    jacobian_peak,
    quantile_of_a_ratio,
    quantile_of_the_range,
    shortfall_of_a_few_policies,
    rainbow,
    smirnov_critical_value,
    edge_of_a_droplet,
]
