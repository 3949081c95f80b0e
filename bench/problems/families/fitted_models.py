"""Ordinary Bayesian models with random data, written from the manual alone.

In each, all but two or three parameters integrate out in closed form, and quadrature does the rest.
"""

import math
from collections.abc import Callable
from functools import cache, partial

import numpy as np
from scipy import interpolate, special, stats

import xpmc
from bench.problems.families.case import Case, log_uniform, whole

ACCURACY = 1e-6
"""Of every answer here, as a share of its unit. That of a log evidence is 1."""

legendre = cache(special.roots_legendre)


def posterior_rule(log_density: Callable, box: list[tuple[float, float]], counts: list[int]):
    """A Gauss–Legendre grid on a box: its nodes, their shares of the mass, and the log integral.

    Each axis is stretched by a sinh about its mean, which coarse grids find first. `log_density` takes an array for
    each axis, and these broadcast to the grid.
    """
    centres, widths = np.mean(box, axis=1), np.ptp(box, axis=1).astype(float)
    for sizes in [[24] * len(box)] * 5 + [counts]:
        axes, steps = [], []
        for limits, centre, width, size in zip(box, centres, widths, sizes, strict=True):
            roots, weights = legendre(size)
            low, high = np.arcsinh((np.array(limits) - centre) / width)
            angles = low + (high - low) * (roots + 1) / 2
            axes.append(centre + width * np.sinh(angles))
            steps.append(weights * (high - low) / 2 * width * np.cosh(angles))
        nodes = np.ix_(*axes)
        logs = log_density(*nodes) + sum(np.ix_(*map(np.log, steps)))
        shares = np.exp(np.maximum(logs - logs.max(), -300))
        total = shares.sum()
        shares /= total
        for k, (axis, step) in enumerate(zip(axes, steps, strict=True)):
            margin = shares.sum(axis=tuple(j for j in range(len(box)) if j != k))
            centres[k] = margin @ axis
            widths[k] = math.sqrt(margin @ ((axis - centres[k]) ** 2 + step**2 / 12))
    return nodes, shares, logs.max() + math.log(total)


def log_errors(total: np.ndarray, count: int, sd: np.ndarray) -> np.ndarray:
    """The log density of so many normal errors, whose squares have this total."""
    return -total / (2 * sd**2) - count * np.log(math.sqrt(2 * math.pi) * sd)


def answer(call: Callable, exact: float, unit: float | None = None) -> Case:
    """A case whose slack is `ACCURACY` units, however large the answer. With no unit, the answer is its own."""
    return Case(call, float(exact), ACCURACY * (unit / max(abs(exact), unit) if unit else 1), unit)


def evidence(prior, log_likelihood: Callable, exact: float) -> Case:
    return answer(partial(xpmc.expect, log_likelihood, prior, log=True), exact, 1.0)


def stratified_rates(rng: np.random.Generator) -> Case:
    """A Poisson regression on two covariates with Student priors, and a gamma prior on each stratum's base rate.

    It asks for the log evidence, or for the mean rate ratio of the exposed.
    """
    strata, rows = whole(rng, 3, 40), whole(rng, 4, 10)
    shape, df = rng.uniform(1, 4), whole(rng, 3, 7)
    exposed = rng.permuted(np.tile(np.arange(rows) % 2, (strata, 1)), axis=1)
    age = rng.normal(rng.uniform(0, 0.8) * exposed, 1)
    years = log_uniform(rng, 1, 20) * rng.lognormal(0, 0.5, (strata, rows))
    risks = np.exp(rng.normal(0, 0.4) * exposed + rng.normal(0, 0.3) * age)
    counts = rng.poisson(rng.gamma(shape + 1, 1 / (shape + 1), (strata, 1)) * years * risks)
    totals, constant = counts.sum(axis=1), (counts * np.log(years) - special.gammaln(counts + 1)).sum()
    prior = {"exposure": xpmc.StudentT(df), "age": xpmc.StudentT(df), "base": xpmc.Gamma(np.full(strata, shape), shape)}

    def parts(exposure: np.ndarray, slope: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The terms without the base rates, and each stratum's expected count at a base rate of 1."""
        logs = np.multiply.outer(exposure, exposed) + np.multiply.outer(slope, age)
        expected = np.einsum("...ij,ij->...i", np.exp(np.minimum(logs, 300)), years)
        return constant + exposure * (counts * exposed).sum() + slope * (counts * age).sum(), expected

    def log_likelihood(p: dict) -> np.ndarray:
        linear, expected = parts(p["exposure"], p["age"])
        return linear + (special.xlogy(totals, p["base"]) - p["base"] * expected).sum(axis=1)

    def log_marginal(exposure: np.ndarray, slope: np.ndarray) -> np.ndarray:
        linear, expected = parts(exposure, slope)
        gammas = (special.gammaln(shape + totals) - special.gammaln(shape) + shape * math.log(shape)).sum()
        log_prior = stats.t.logpdf(exposure, df) + stats.t.logpdf(slope, df)
        return log_prior + linear + gammas - np.log(shape + expected) @ (shape + totals)

    (exposure, _), shares, log_evidence = posterior_rule(log_marginal, [(-15, 15)] * 2, [100, 100])
    if rng.random() < 0.5:
        return evidence(prior, log_likelihood, log_evidence)
    call = partial(xpmc.expect, lambda p: np.exp(np.minimum(p["exposure"], 300)), xpmc.Posterior(prior, log_likelihood))
    return answer(call, (shares * np.exp(exposure)).sum())


def germination_rates(rng: np.random.Generator) -> Case:
    """A beta-binomial hierarchy of seed lots, whose mean has a beta prior and whose concentration is log-normal.

    It asks for the first lot's mean rate, or for the chance that its rate is above a mark.
    """
    lots = whole(rng, 4, 30)
    typical, usual = rng.uniform(0.25, 0.75), log_uniform(rng, 8, 50)
    sown = np.ceil(log_uniform(rng, 15, 100) * rng.uniform(0.5, 1.5, lots))
    grown = rng.binomial(sown.astype(int), rng.beta(typical * usual, (1 - typical) * usual, lots))
    centre, spread = math.log(20), rng.uniform(0.6, 1.2)
    prior = {
        "mean": xpmc.Beta(2, 2),
        "concentration": xpmc.LogNormal(centre, spread),
        "rates": lambda p: [xpmc.Beta(p["mean"] * p["concentration"], (1 - p["mean"]) * p["concentration"])] * lots,
    }

    def log_likelihood(p: dict) -> np.ndarray:
        return (special.xlogy(grown, p["rates"]) + special.xlog1py(sown - grown, -p["rates"])).sum(axis=1)

    def shapes(log_odds: np.ndarray, log_concentration: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return special.expit(log_odds) * np.exp(log_concentration), special.expit(-log_odds) * np.exp(log_concentration)

    def log_marginal(log_odds: np.ndarray, log_concentration: np.ndarray) -> np.ndarray:
        a, b = shapes(log_odds, log_concentration)
        log_prior = 2 * (special.log_expit(log_odds) + special.log_expit(-log_odds)) + math.log(6)
        log_prior = log_prior + stats.norm.logpdf(log_concentration, centre, spread)
        fits = special.betaln(a[..., None] + grown, b[..., None] + sown - grown).sum(axis=2)
        return log_prior + fits - lots * special.betaln(a, b)

    nodes, shares, _ = posterior_rule(log_marginal, [(-8, 8), (-6, 13)], [100, 120])
    a, b = shapes(*nodes)
    a, b = a + grown[0], b + sown[0] - grown[0]
    mean, posterior = (shares * a / (a + b)).sum(), xpmc.Posterior(prior, log_likelihood)
    if rng.random() < 0.5:
        return answer(partial(xpmc.expect, lambda p: p["rates"][:, 0], posterior), mean)
    mark = mean + rng.uniform(-1, 1.5) * math.sqrt(mean * (1 - mean) / (sown[0] + usual))
    call = partial(xpmc.probability, lambda p: p["rates"][:, 0], posterior, above=mark)
    return answer(call, (shares * special.betainc(b, a, 1 - mark)).sum())


def vector_autoregression(rng: np.random.Generator) -> Case:
    """Two to six series regressed on their last values, with a Minnesota prior and exponential priors on the noise.

    It asks for the log evidence, or for the chance that the first series is expected to pass a mark next time.
    """
    series, length = whole(rng, 2, 6), whole(rng, 40, 200)
    own = np.eye(series, series + 1)
    moves = np.diag(rng.uniform(0.3, 0.9, series)) + rng.normal(0, 0.12, (series, series))
    moves *= min(1, 0.95 / np.abs(np.linalg.eigvals(moves)).max())
    path = rng.normal(rng.normal(0, 0.2, series), log_uniform(rng, 0.4, 1.5, series), (length + 21, series))
    for time in range(1, len(path)):
        path[time] += moves @ path[time - 1]
    lags = np.column_stack([path[20:], np.ones(length + 1)])
    design, last, seen = lags[:-1], lags[-1], path[21:]
    means, sds = 0.7 * own, log_uniform(rng, 0.2, 0.6) * (1 + own) / 2
    sds[:, -1] = 1
    prior = {"noise": xpmc.Exponential(np.ones(series)), "weights": xpmc.Normal(means.ravel(), sds.ravel())}
    gram, cross, totals = design.T @ design, seen.T @ design, (seen**2).sum(axis=0)

    def log_likelihood(p: dict) -> np.ndarray:
        weights = p["weights"].reshape(-1, *own.shape)
        return log_errors(totals + ((weights @ gram - 2 * cross) * weights).sum(axis=2), length, p["noise"]).sum(axis=1)

    def equation(k: int) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
        """One series's log evidence, and at each level of its noise, the share and the forecast's mean and spread."""
        left, values, right = np.linalg.svd(design * sds[k], full_matrices=False)
        errors = seen[:, k] - design @ means[k]
        along, ahead = errors @ left, right @ (last * sds[k])

        def log_marginal(noise: np.ndarray) -> np.ndarray:
            inside = log_errors(along**2, 1, np.hypot(values, noise[:, None])).sum(axis=1)
            return inside + log_errors(errors @ errors - along @ along, length - len(values), noise) - noise

        (noise,), shares, log_evidence = posterior_rule(log_marginal, [(0, 20)], [100])
        precisions = 1 / (values**2 + noise[:, None] ** 2)
        forecasts = last @ means[k] + precisions @ (ahead * values * along)
        return log_evidence, shares, forecasts, noise * np.sqrt(precisions @ ahead**2)

    if rng.random() < 0.5:
        return evidence(prior, log_likelihood, sum(equation(k)[0] for k in range(series)))
    _, shares, forecasts, spreads = equation(0)
    mark = shares @ (forecasts + rng.uniform(-1, 2.5) * spreads)
    posterior = xpmc.Posterior(prior, log_likelihood)
    call = partial(xpmc.probability, lambda p: p["weights"][:, : series + 1] @ last, posterior, above=mark)
    return answer(call, shares @ special.ndtr((forecasts - mark) / spreads))


def hill_curve(rng: np.random.Generator) -> Case:
    """A sigmoid dose–response curve with a baseline for each plate. Its priors are a list, without names.

    It asks for the log evidence, or for the mean of the log dose that has half the full effect.
    """
    plates, doses, repeats = whole(rng, 1, 8), whole(rng, 6, 10), whole(rng, 2, 4)
    log_doses = np.linspace(-1, 1, doses) * rng.uniform(2.5, 4.5) + rng.normal(0, 0.5)

    def curve(log_half: np.ndarray, log_steepness: np.ndarray) -> np.ndarray:
        return special.expit(np.exp(log_steepness)[..., None] * (log_doses - log_half[..., None]))

    truth = rng.normal(0, 0.2, (plates, 1)) + rng.uniform(0.7, 1.5) * curve(*rng.normal(0, [0.7, 0.3]))
    readings = rng.normal(truth, log_uniform(rng, 0.04, 0.2), (repeats, plates, doses))
    by_plate, mean = readings.mean(axis=(0, 2)), readings.mean()
    by_dose, count = readings.mean(axis=(0, 1)) - mean, readings.size
    rest = ((readings - by_plate[:, None] - by_dose) ** 2).sum()
    base_sd, effect_sd = 0.5, 2.0
    prior = [
        xpmc.LogNormal(0, 1.5),
        xpmc.LogNormal(0, 0.5),
        xpmc.HalfNormal(0.5),
        xpmc.Normal(0, effect_sd),
        xpmc.Normal(np.zeros(plates), base_sd),
    ]

    def log_likelihood(x: np.ndarray) -> np.ndarray:
        response = x[:, 3:4] * curve(np.log(x[:, 0]), np.log(x[:, 1]))
        level = response.mean(axis=1, keepdims=True)
        total = plates * ((response - level - by_dose) ** 2).sum(axis=1)
        total += doses * ((x[:, 4:] + level - by_plate) ** 2).sum(axis=1)
        return log_errors(rest + repeats * total, count, x[:, 2])

    def log_marginal(log_half: np.ndarray, log_steepness: np.ndarray, log_noise: np.ndarray) -> np.ndarray:
        # Without the baselines, a plate's average has a wider variance. The full effect then adds a term of rank one.
        shape = curve(log_half, log_steepness)
        level, noise = shape.mean(axis=-1), np.exp(log_noise)
        wide = noise**2 + repeats * doses * base_sd**2
        precision = effect_sd**-2 + count * (shape.var(axis=-1) / noise**2 + level**2 / wide)
        pull = count * (shape @ by_dose / doses / noise**2 + level * mean / wide)
        flat = log_errors(rest + repeats * plates * by_dose @ by_dose, count - plates, noise)
        flat += log_errors(repeats * doses * by_plate @ by_plate, plates, np.sqrt(wide))
        flat += log_errors(noise**2, 1, 0.5) + math.log(2) + log_noise
        log_prior = log_errors(log_half**2, 1, 1.5) + log_errors(log_steepness**2, 1, 0.5)
        return log_prior + flat + (pull**2 / precision - np.log(precision * effect_sd**2)) / 2

    box = [(-11, 11), (-4, 4), (-6, 2)]
    (log_half, _, _), shares, log_evidence = posterior_rule(log_marginal, box, [200, 120, 64])
    if rng.random() < 0.5:
        return evidence(prior, log_likelihood, log_evidence)
    call = partial(xpmc.expect, lambda x: np.log(x[:, 0]), xpmc.Posterior(prior, log_likelihood))
    return answer(call, (shares * log_half).sum(), 1.0)


def penalised_spline(rng: np.random.Generator) -> Case:
    """A cubic P-spline through a scatter: a line, and second differences of the coefficients with an unknown scale.

    The differences are either drawn given that scale, or standard and scaled in the likelihood. It asks for the log
    evidence, or for the mean of the curve at one place.
    """
    bends, count = whole(rng, 6, 36), whole(rng, 50, 150)
    places = np.r_[rng.uniform(0.05, 0.95), rng.random(count)]
    knots = np.arange(-3, bends + 3) / (bends - 1)
    basis = interpolate.BSpline.design_matrix(places, knots, 3).toarray()
    # As in a mixed model, the penalised columns are clear of the line, and of unit size together.
    wiggles = basis @ np.linalg.pinv(np.diff(np.eye(bends + 2), 2, axis=0))
    wiggles /= np.sqrt((wiggles**2).sum(axis=1).mean())
    line = 2 * np.column_stack([np.ones(count + 1), 2 * places - 1])
    x = places[1:]
    wave = rng.uniform(0.3, 1) * np.sin(rng.uniform(3, 9) * x + rng.uniform(0, 2 * math.pi))
    bump = rng.normal(0, 0.6) * np.exp(-(((x - rng.random()) / rng.uniform(0.1, 0.3)) ** 2))
    y = rng.normal(rng.normal(0, 0.5) + rng.normal() * x + wave + bump, log_uniform(rng, 0.15, 0.6))
    design, centred = np.column_stack([line, wiggles]), rng.random() < 0.5
    gram, cross = design[1:].T @ design[1:], y @ design[1:]
    prior = {
        "noise": xpmc.HalfNormal(1),
        "scale": xpmc.Exponential(1),
        "line": xpmc.Normal(np.zeros(2)),
        "bends": (lambda p: xpmc.Normal(np.zeros(bends), p["scale"][:, None]))
        if centred
        else xpmc.Normal(np.zeros(bends)),
    }

    def coefficients(p: dict) -> np.ndarray:
        return np.column_stack([p["line"], p["bends"] if centred else p["scale"][:, None] * p["bends"]])

    def log_likelihood(p: dict) -> np.ndarray:
        weights = coefficients(p)
        return log_errors(y @ y + ((weights @ gram - 2 * cross) * weights).sum(axis=1), count, p["noise"])

    # In the left singular vectors of the penalised columns, the covariance is diagonal but for the line's part.
    left, values, _ = np.linalg.svd(wiggles[1:])
    columns = left.T @ np.column_stack([line[1:], y, wiggles[1:] @ wiggles[0]])
    products = (columns[:, :, None] * columns[:, None]).reshape(count, 16)
    products = np.vstack([products[:bends], products[bends:].sum(axis=0)])

    def conditional(log_noise: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log density of the two scales and the data, and the curve's mean given them."""
        noise = np.exp(log_noise)
        variances = noise[..., None] ** 2 + (scale[..., None] * np.r_[values, 0]) ** 2
        forms = ((1 / variances) @ products).reshape(*variances.shape[:2], 4, 4)
        precision = forms[..., :2, :2] + np.eye(2)
        fitted = np.linalg.solve(precision, forms[..., :2, 2:3])[..., 0]
        total, pull = np.moveaxis(forms[..., 2:, 2] - np.einsum("...ij,...j->...i", forms[..., 2:, :2], fitted), -1, 0)
        volume = np.log(variances) @ np.r_[np.ones(bends), count - bends] + np.linalg.slogdet(precision).logabsdet
        log_prior = log_errors(noise**2, 1, 1) + math.log(2) + log_noise - scale
        return log_prior + log_errors(total, count, 1) - volume / 2, fitted @ line[0] + scale**2 * pull

    def log_marginal(log_noise: np.ndarray, stretch: np.ndarray) -> np.ndarray:
        # The scale is sinh(stretch) / 100, which is even near 0 and logarithmic above.
        return conditional(log_noise, np.sinh(stretch) / 100)[0] + np.log(np.cosh(stretch) / 100)

    (log_noise, stretch), shares, log_evidence = posterior_rule(log_marginal, [(-5, 2), (0, 10)], [100, 100])
    if rng.random() < 0.5:
        return evidence(prior, log_likelihood, log_evidence)
    call = partial(xpmc.expect, lambda p: coefficients(p) @ design[0], xpmc.Posterior(prior, log_likelihood))
    return answer(call, (shares * conditional(log_noise, np.sinh(stretch) / 100)[1]).sum(), 1.0)


FAMILIES = [stratified_rates, germination_rates, vector_autoregression, hill_curve, penalised_spline]
