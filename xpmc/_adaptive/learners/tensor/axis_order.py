"""Put axes that interact next to each other. Each interaction multiplies the ranks of all the cuts that it spans."""

import numpy as np

from xpmc._backends import Array
from .term_sampler import TermSampler

PAIRS = 3  # of points for each two axes, since an interaction can vanish at any one pair
_FAINT = 1e-9  # a weaker interaction may be round-off
_WORTH_IT = 0.8  # a new order takes a new skeleton, so it must cut the cost to this share


def order_cost(dimension: int) -> int:
    return PAIRS * (dimension * (dimension + 1) // 2 + 1)


def better_order(sampler: TermSampler, anchors: Array) -> Array | None:
    """The best greedy order from each first axis: the next is the one that leaves least interaction across the cut."""
    weights = np.log(np.maximum(_interactions(sampler, anchors[:, :PAIRS], anchors[:, PAIRS:]) / _FAINT, 1.0))
    each, totals = np.arange(len(weights)), weights.sum(axis=1)
    orders, inside, cuts, costs = [each], np.eye(len(weights)), totals, totals**2
    for _ in each[1:]:
        rises = np.where(inside > 0, np.inf, totals - 2 * inside @ weights)
        orders.append(rises.argmin(axis=1))
        inside[each, orders[-1]], cuts = 1.0, cuts + rises.min(axis=1)
        costs = costs + cuts**2
    present = sum(weights[:cut, cut:].sum() ** 2 for cut in each[1:])
    return np.array(orders)[:, costs.argmin()] if costs.min() < _WORTH_IT * present else None


def _interactions(sampler: TermSampler, bases: Array, others: Array) -> Array:
    """For each two axes, how far f is from both a sum and a product when just those move from `bases` to `others`."""
    dimension = len(bases)
    first, second = np.triu_indices(dimension)
    axes = np.arange(dimension)[:, None]
    moves = np.concatenate([(axes == first) | (axes == second), axes < 0], axis=1)
    points = np.where(moves[:, None, :], others[..., None], bases[..., None])
    values = sampler(points.reshape(dimension, -1)).reshape(-1, moves.shape[1])
    both, base, singles = values[:, :-1], values[:, -1:], values[:, :-1][:, first == second]
    one, other = singles[:, first], singles[:, second]
    size = np.maximum.reduce([np.abs(both), np.abs(one), np.abs(other), np.abs(base) + 0 * both]) + 1e-100
    apart = np.minimum(np.abs(both - one - other + base), np.abs(both * base - one * other) / size) / size
    found = np.zeros((dimension, dimension))
    found[first, second] = np.where(first == second, 0.0, apart.max(axis=0))
    return found + found.T
