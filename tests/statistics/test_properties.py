import functools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import xpmc
from tests.support import assert_covers, exp
from xpmc._backends import backend_of
from xpmc._statistics.summary import Grouping, exponent_of, merge_summaries, summarize

be = backend_of()
methods = st.sampled_from(["plain", "antithetic", "stratified", "latin", "sobol"])
chunks = st.tuples(st.integers(2, 40), st.floats(-1e6, 1e6), st.integers(-200, 200))


@given(st.lists(chunks, min_size=3, max_size=3))
def test_merging_is_associative_and_matches_one_pass(specs):
    rng, merge = np.random.default_rng(0), functools.partial(merge_summaries, be)
    data = [(shift + rng.standard_normal((1, 1, count))) * 10.0**power for count, shift, power in specs]
    with be.scope():
        a, b, c, whole = (summarize(be, x, Grouping(be, 1), buckets=4) for x in (*data, np.concatenate(data, axis=-1)))
        merged = merge(merge(a, b), c), merge(a, merge(b, c))

    def figures(summary):
        units, power = summary.units, int(exponent_of(be, summary)[0, 0])
        return np.ldexp([(units.center + units.offset).item(), units.spread.item() ** 0.5, summary.highs.max()], power)

    for summary in merged:
        assert figures(summary) == pytest.approx(figures(whole), rel=1e-8, abs=1e-12 * figures(whole)[1])


@given(methods, st.integers(16, 3000))
def test_the_block_size_does_not_bias_the_result(method, block_size):
    assert_covers(xpmc.integrate(exp, 0, 1, method=method, n=3000, block_size=block_size, rng=block_size), np.e - 1)


@given(methods, st.floats(-1e3, 1e3), st.sampled_from([-1e-150, -3.0, 0.1, 1e150]))
def test_shifting_and_scaling_f_does_the_same_to_the_estimate(method, shift, scale):
    base, moved = (
        xpmc.integrate(f, 0, 1, method=method, n=1024, rng=0) for f in (exp, lambda x: scale * (exp(x) + shift))
    )
    assert moved.value / scale - shift == pytest.approx(base.value, rel=1e-9)
    assert moved.stderr / abs(scale) == pytest.approx(base.stderr, rel=1e-5)
