"""Sobol's sensitivity indices."""

import numpy as np
from scipy import special

import xpmc
from bench.problems.families.case import Case, log_uniform, normals, picking, whole
from bench.problems.families.references import gauss_rule, quadrature


def index_of_a_power(rng):
    """The first-order index of x in xᵖ + cy. At x = 0 the slope is infinite, and for p < 0 so is the value."""
    power, slope = rng.uniform(-0.22, 0.6), rng.uniform(0.3, 2)
    of_x, of_y = (power / (1 + power)) ** 2 / (1 + 2 * power), slope**2 / 12
    f = lambda x: x[:, 0] ** power + slope * x[:, 1]
    call = picking(lambda indices: indices.first[0], xpmc.sensitivity, f, xpmc.Uniform(0, np.ones(2)))
    return Case(call, of_x / (of_x + of_y), unit=1)


def _any_index(rng, f, inputs, first, total):
    """One index, chosen at random."""
    k = rng.integers(len(first))
    kind, exact = ("first", first[k]) if rng.random() < 0.5 else ("total", total[k])
    return Case(picking(lambda indices: getattr(indices, kind)[k], xpmc.sensitivity, f, inputs), exact, unit=1)


def index_of_a_kinked_product(rng):
    """Sobol's g-function of three to eight inputs, with each kink moved off the middle."""
    d = whole(rng, 3, 8)
    kinks, slopes = rng.uniform(0.1, 0.9, d), log_uniform(rng, 0.1, 4, d)
    means = (kinks**2 + (1 - kinks) ** 2) / 2
    variances = slopes**2 * ((kinks**3 + (1 - kinks) ** 3) / 3 - means**2)
    growth = np.log1p(variances).sum()
    first = variances / np.expm1(growth)
    f = lambda x: np.prod(1 + slopes * (abs(x - kinks) - means), axis=1)
    return _any_index(rng, f, xpmc.Uniform(0, np.ones(d)), first, first * np.exp(growth) / (1 + variances))


def index_of_a_switch(rng):
    """A coin decides whether the output follows a normal input or an exponential one."""
    chance, shift = rng.uniform(0.05, 0.95), rng.uniform(-2, 3)
    chances, scales = np.array([chance, 1 - chance]), log_uniform(rng, 0.3, 3, 2)
    f = lambda x: np.where(x[:, 0] > 0.5, shift + scales[0] * x[:, 1], scales[1] * x[:, 2])
    of_coin, within = chances.prod() * (shift - scales[1]) ** 2, chances * scales**2
    alone, variance = chances * within, of_coin + within.sum()
    first, total = np.append(of_coin, alone), np.append(variance - alone.sum(), within)
    inputs = [xpmc.Binomial(1, chance), xpmc.Normal(), xpmc.Exponential()]
    return _any_index(rng, f, inputs, first / variance, total / variance)


def index_of_a_scaling_law(rng):
    """A product of powers of three to six lognormal, gamma and Weibull inputs. Far tails hold much of its variance."""
    inputs, powers, variances = [], [], []
    for kind in rng.integers(3, size=whole(rng, 3, 6)):
        power = rng.choice([-1, -0.5, 0.5, 1, 2])
        orders = power * np.array([1, 2])
        if kind == 0:
            sigma = rng.uniform(0.1, 0.7) / abs(power)
            law, moments = xpmc.LogNormal(0, sigma), np.exp((orders * sigma) ** 2 / 2)
        elif kind == 1:
            shape = rng.uniform(6, 15)
            law, moments = xpmc.Gamma(shape), special.poch(shape, orders)
        else:
            shape = rng.uniform(5, 10) if power < 0 else rng.uniform(2, 5)
            law, moments = xpmc.Weibull(shape), special.gamma(1 + orders / shape)
        inputs.append(law)
        powers.append(power)
        variances.append(moments[1] / moments[0] ** 2 - 1)
    powers, variances = np.array(powers), np.array(variances)
    growth = np.log1p(variances).sum()
    first = variances / np.expm1(growth)
    f = lambda x: np.exp(np.log(x) @ powers)
    return _any_index(rng, f, inputs, first, first * np.exp(growth) / (1 + variances))


def index_of_the_worst_load(rng):
    """The largest of two to six Gumbel loads. A mild one matters only far out in its tail."""
    modes = rng.uniform(0, 3.5, whole(rng, 2, 6))
    shares = special.softmax(modes)

    def explained(share):
        """The share of the variance that is explained by loads which are the largest with this chance."""
        # The best guess of the maximum is a constant plus an exponential integral, whose mean is known.
        nodes, weights = gauss_rule([-5, 45], 40)
        guess = special.exp1((1 - share) / share * np.exp(-nodes)) + np.log1p(-share)
        return weights @ (guess**2 * np.exp(-nodes - np.exp(-nodes))) * 6 / np.pi**2

    first, total = [explained(share) for share in shares], [1 - explained(1 - share) for share in shares]
    return _any_index(rng, lambda x: x.max(axis=1), xpmc.Gumbel(modes), first, total)


def index_of_a_failure(rng):
    """Whether a weighted sum of two to six normal loads passes a limit, in 0.5% to 30% of cases. f is 0 or 1."""
    d, chance = whole(rng, 2, 6), log_uniform(rng, 0.005, 0.3)
    loadings, limit = log_uniform(rng, 0.1, 1, d), -special.ndtri(chance)
    loadings /= np.linalg.norm(loadings)

    def explained(share):
        """The share of the variance that is explained by loads which make up this share of that of the sum."""
        covariance = quadrature(lambda angle: np.exp(-(limit**2) / (1 + np.sin(angle))), [0, np.arcsin(share)], 2)
        return covariance / (2 * np.pi * chance * (1 - chance))

    first, total = [explained(share) for share in loadings**2], [1 - explained(1 - share) for share in loadings**2]
    return _any_index(rng, lambda z: 1.0 * (z @ loadings > limit), normals(d), first, total)


def index_of_an_oscillator(rng):
    """The late position of an oscillator with uncertain amplitude, damping, frequency and phase. It changes sign."""
    spread, damping = rng.uniform(0.1, 0.6), log_uniform(rng, 0.2, 3)
    centre, widths = rng.uniform(20, 60), np.array([log_uniform(rng, 0.7, 10), log_uniform(rng, 0.2, 3)])
    inputs = [xpmc.LogNormal(0, spread), xpmc.Exponential(), xpmc.Normal(centre, widths[0])]
    inputs.append(xpmc.Uniform(-widths[1], widths[1]))
    f = lambda x: x[:, 0] * np.exp(-damping * x[:, 1]) * np.cos(x[:, 2] + x[:, 3])
    orders = np.array([1, 2])
    moments = np.array([np.exp((orders * spread) ** 2 / 2), 1 / (1 + orders * damping)])
    turns = np.outer(widths, orders)
    waves = np.array([np.exp(1j * orders * centre - turns[0] ** 2 / 2), np.sinc(turns[1] / np.pi)])

    def mean_square(known):
        """Of the mean of f, given the known inputs."""
        envelope = np.where(known[:2], moments[:, 1], moments[:, 0] ** 2).prod()
        steady = np.where(known[2:], 1, abs(waves[:, 0]) ** 2).prod()
        return envelope * (steady + np.where(known[2:], waves[:, 1], waves[:, 0] ** 2).prod().real) / 2

    alone, least, most = np.eye(4, dtype=bool), mean_square(np.full(4, False)), mean_square(np.full(4, True))
    first = np.array([mean_square(known) - least for known in alone]) / (most - least)
    total = np.array([most - mean_square(~known) for known in alone]) / (most - least)
    return _any_index(rng, f, inputs, first, total)


def index_near_resonance(rng):
    """The force that a machine passes to the floor. The scatter of its mass and its mounts may reach resonance."""
    spreads, least = rng.uniform([0.05, 0.02], [0.2, 0.1]), log_uniform(rng, 0.015, 0.1)
    detuning, scatter = rng.uniform(-2.5, 2.5) * np.hypot(*spreads), rng.uniform(0.03, 0.2)
    passed = lambda r2, damping: np.sqrt((1 + 4 * damping**2 * r2) / ((1 - r2) ** 2 + 4 * damping**2 * r2))
    f = lambda x: x[:, 3] * passed(np.exp(detuning) * x[:, 1] / x[:, 0], x[:, 2])
    # The logarithms of stiffness and mass share one lattice, so sums over them are convolutions.
    step = min(least / 3, spreads.min() / 2)
    ends = np.ceil(9 * spreads / step).astype(int)
    stiff, heavy = (
        special.softmax(-((np.arange(-m, m + 1) * step / s) ** 2) / 2) for m, s in zip(ends, spreads, strict=True)
    )
    both, (dampings, shares) = np.convolve(stiff, heavy), gauss_rule([1, 2])
    gains = passed(np.exp(detuning + step * np.arange(-ends.sum(), ends.sum() + 1)), least * dampings[:, None])
    mean, square = shares @ gains @ both, shares @ gains**2 @ both
    by_stiffness, by_mass = (np.array([np.convolve(row, w, "valid") for row in gains]) for w in (heavy, stiff))
    alone = [(shares @ by_stiffness) ** 2 @ stiff, (shares @ by_mass) ** 2 @ heavy, shares @ (gains @ both) ** 2]
    without = [shares @ by_mass**2 @ heavy, shares @ by_stiffness**2 @ stiff, (shares @ gains) ** 2 @ both]
    force = 1 + scatter**2
    first = np.append(np.array(alone) - mean**2, (scatter * mean) ** 2)
    total = np.append(force * (square - np.array(without)), scatter**2 * square)
    variance = force * square - mean**2
    inputs = [*(xpmc.LogNormal(0, s) for s in spreads), xpmc.Uniform(least, 2 * least), xpmc.Normal(1, scatter)]
    case = _any_index(rng, f, inputs, first / variance, total / variance)
    return Case(case.call, case.exact, 1e-12, unit=1)


FAMILIES = [
    index_of_a_power,
    index_of_a_kinked_product,
    index_of_a_switch,
    index_of_a_scaling_law,
    index_of_the_worst_load,
    index_of_a_failure,
    index_of_an_oscillator,
    index_near_resonance,
]
