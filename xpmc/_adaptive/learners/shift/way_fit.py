"""Fit the mean and the scales of one way to fail, from Markov chains that stay inside it.

The chains' own moments show the few inputs that matter much, and what all the others have in common. They are too
noisy to show a direction to which each input adds a little. That comes from regressing the margin on every move that
was tried. Each regression fits only what the last direction left unexplained, so the noise falls with the error.
"""

import math
from typing import NamedTuple

from xpmc._backends import Array, Backend
from .subsets import Events, distance_of, first_stride, next_stride

_BATCH = 4  # steps in a regression; a few hundred moves fit the link between the direction and the margin
_LEAST_STEPS = 48  # chains need about half of these to forget their common start
_FORGOTTEN = 0.05  # states count once their correlation with the start is below this
_RADIUS_FORGOTTEN = 0.3  # the radius is one number, so its memory does far less harm
_CLOSE = 0.1  # a shift with this squared error raises the variance by a tenth
_OUTLYING = 0.02  # of the margins at each end are pulled in, as they may be infinite
_NARROWEST = 0.8  # weights have no variance below √½, unless the event cuts them off
_MAD = 0.6745  # the median size of a standard normal number


class Way(NamedTuple):
    mean: Array
    scales: Array


def least_cost(events: Events) -> int:
    return (_LEAST_STEPS + 2) * events.chains


def fit_way(events: Events, output: int, start: Array, log_mass: float, budget: int) -> Way:
    """From one point `start` of a way whose probability is about exp(`log_mass`)."""
    be, xp, batches = events.be, events.be.xp, (budget // events.chains - 2) // _BATCH
    (z, margins, is_even), distance = _first_states(events, output, start), distance_of(log_mass)
    direction, across, memory, radial_memory = 0 * start, first_stride(log_mass), 1.0, 1.0
    pooled, precision, sums, squares, counted = 0 * start, 0.0, 0 * z, 0 * z, 0
    for batch in range(batches):
        # Moves along the direction are short, as the boundary is near. Those across it grow as it gets better.
        along, steps, rates = min(across, 1 / distance), [], []
        is_counted = (memory < _FORGOTTEN and radial_memory < _RADIUS_FORGOTTEN) or 2 * batch >= batches
        for step in range(_BATCH):
            noise = events.noise(start.shape[0])
            found = events.margins(moved := _moved(be, z, noise, direction, along, across, step > 0))[output, :]
            steps.append((noise, xp.stack([direction @ noise, direction @ z, direction @ moved, margins, found])))
            z, margins = xp.where(found < 0, moved, z), xp.where(found < 0, found, margins)
            rates.append(float(xp.mean(be.asarray(found < 0))))
            if is_counted:
                sums, squares, counted = sums + z, squares + z * z, counted + 1
        noise, figures = (xp.concat(list(part), axis=1) for part in zip(*steps, strict=True))
        slope, variance = _slope(be, noise, figures, direction, along / across)
        pooled, precision = pooled + slope / variance, precision + 1 / variance
        downhill, error = _denoised(be, pooled / precision, 1 / precision)
        direction = downhill * (not is_even) / ((length := float(xp.linalg.vector_norm(downhill))) + be.tiny)
        memory *= math.prod(1 - rate * (1 - math.sqrt(1 - across**2)) for rate in rates)
        radial_memory *= math.prod(1 - rate * (along if step else across) ** 2 for step, rate in enumerate(rates))
        across = next_stride(across, sum(rates[1:]) / (_BATCH - 1))
        is_close = counted >= 2 * _LEAST_STEPS if is_even else error * distance**2 < _CLOSE * length**2
        if is_close and counted >= _LEAST_STEPS // 2:
            break
    return _way_of(be, direction, sums / counted, squares / counted)


def _way_of(be: Backend, direction: Array, means: Array, squares: Array) -> Way:
    """From each chain's `means` and mean `squares`. Any memory of the start is no part of the variances."""
    xp, mean = be.xp, be.xp.mean(means, axis=1)
    shift = (direction @ mean) * direction
    shift = shift + _denoised(be, mean - shift)[0]
    each = squares - (2 * means - mean[:, None]) * mean[:, None]
    variances = be.clip(xp.mean(each, axis=1), be.eps, be.huge)
    noise = float(xp.mean(xp.var(each, axis=1) / variances)) / (4 * (each.shape[1] - 1))
    spreads = _denoised(be, xp.sqrt(variances), noise + be.eps)[0] ** 2
    spreads = spreads + xp.mean(variances + (mean - shift) ** 2 - spreads)
    return Way(shift, xp.sqrt(be.clip(spreads, _NARROWEST**2, be.huge)))


def _first_states(events: Events, output: int, start: Array) -> tuple[Array, Array, bool]:
    """With their margins, and whether the event ignores signs. Chains would take long to go round such a shell."""
    be, z = events.be, start[:, None] + events.be.full((1, events.chains), 0.0)
    margins = events.margins(flipped := z * be.xp.sign(events.noise(start.shape[0])))[output, :]
    is_even = be.holds(be.xp.all(margins < 0))
    return (flipped, margins, True) if is_even else (z, events.margins(z)[output, :], False)


def _moved(
    be: Backend, z: Array, noise: Array, direction: Array, along: float, across: float, keeps_radius: bool
) -> Array:
    """A Crank–Nicolson step. A sum of curved terms allows a long one only if the radius takes the short stride too."""
    xp, place, push = be.xp, direction @ z, direction @ noise
    z, noise = z - direction[:, None] * place, noise - direction[:, None] * push
    moved = math.sqrt(1 - across**2) * z + across * noise
    if keeps_radius:  # another chain's noise decides it, so that it is independent of the turn
        short = math.sqrt(1 - along**2) * z + along * xp.roll(noise, 1, axis=1)
        moved *= xp.sqrt(be.dot(short.T, short.T) / (be.dot(moved.T, moved.T) + be.tiny))
    return moved + direction[:, None] * (math.sqrt(1 - along**2) * place + along * push)


def _slope(be: Backend, noise: Array, figures: Array, direction: Array, ratio: float) -> tuple[Array, float]:
    """The mean downhill slope of the margin, in units of its own, and the variance of each entry.

    Moves along the `direction` were `ratio` times as long as those across it.
    """
    xp, rows, push = be.xp, noise.shape[1], figures[0, :]
    places, margins = xp.reshape(figures[1:3, :], (-1,)), xp.reshape(figures[3:, :], (-1,))
    rising, end = xp.sort(margins), int(_OUTLYING * 2 * rows)
    low, high = (be.clip(rising[i], -be.huge / 2, be.huge / 2) for i in (end, -1 - end))
    if not be.holds(high > low):
        return 0 * direction, 1.0
    margins, rising = ((be.clip(part, low, high) - low) / (high - low) for part in (margins, rising))
    # If the direction were exact, the furthest place would have the lowest margin, and so on in order.
    expected = xp.take(rising, xp.argsort(be.falling_order(places)))
    known = xp.stack([0 * push + 1, places[:rows], margins[:rows], expected[:rows], push, expected[rows:]])
    left, own = (_residuals(be, known[:4, :], part) for part in (margins[rows:], push))
    rest = _residuals(be, known, margins[rows:])
    along, across = be.dot(left, own) / (be.dot(own, own) + be.tiny) / ratio, noise @ rest / rows
    return -along * direction - across, float(be.dot(rest, rest)) / rows**2 + be.eps**2


def _residuals(be: Backend, known: Array, values: Array) -> Array:
    ridge = math.sqrt(be.eps) * known.shape[1] * be.eye(known.shape[0])
    return values - be.solve_definite(known @ known.T + ridge, known @ values) @ known


def _denoised(be: Backend, values: Array, variance: float | None = None) -> tuple[Array, float]:
    """Entries that stand out of the noise are kept, and the rest are shrunk to their mean, as by James and Stein.

    With no `variance`, all of their scatter counts as noise. It also gives a cautious figure for the squared error.
    """
    xp, count = be.xp, values.shape[0]
    gaps = xp.abs(values - xp.sort(values)[count // 2])
    noise = (float(xp.sort(gaps)[count // 2]) / _MAD) ** 2 if variance is None else variance
    stands_out = gaps > math.sqrt(2 * math.log(2 * count) * noise)
    others = be.asarray(~stands_out)
    number = float(xp.sum(others))
    center = be.dot(others, values) / number
    scatter = float(be.dot(others, (values - center) ** 2)) / number
    kept = 0.0 if variance is None else max(1 - noise / (scatter + be.tiny), 0.0)
    error = noise * (count - number + kept * number + math.sqrt(2 * count))
    return xp.where(stands_out, values, center + kept * (values - center)), error
