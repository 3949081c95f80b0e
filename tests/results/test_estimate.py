import pickle

import numpy as np
import pytest

import xpmc
from tests.support import bits, exp, unreliable
from xpmc._results.formatting import plus_minus


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.5247971, 1.23e-5, "0.524797 ± 0.000012"),
        (-71.63, 0.996, "-71.6 ± 1.0"),
        (1.23456e-12, 1.2e-15, "(1.2346 ± 0.0012)e-12"),
        (0.5 + 0.25j, 0.011, "(0.500+0.250j) ± 0.011"),
        (float("nan"), float("nan"), "nan ± nan"),
    ],
)
def test_numbers_are_rounded_to_two_digits_of_error(value, error, text):
    assert plus_minus(value, error) == text


def test_printing(on):
    est = xpmc.integrate(exp, 0, 1, method="plain", rng=0, **on)
    assert repr(est) == f"{float(est):.4f} ± 0.0019 (plain, n=65,536)"
    assert "<table>" in est._repr_html_()


def test_a_long_array_prints_briefly():
    assert len(str(xpmc.integrate(lambda x: x[:, None] + np.arange(99), 0, 1, n=999, rng=0)).splitlines()) == 10


def test_it_is_immutable_and_picklable():
    est = xpmc.expect(exp, xpmc.Inverse(lambda u: 9 * u), method="vegas", trace=True, rng=0)
    assert bits(pickle.loads(pickle.dumps(est))) == bits(est)
    with pytest.raises(AttributeError, match="immutable"):
        est.value = 0


def test_a_warning_points_at_the_caller():
    with pytest.warns(xpmc.ReliabilityWarning) as caught:
        xpmc.integrate(lambda x: 0, 0, 1, rng=0)
    assert [warning.filename for warning in caught] == [__file__]
    assert "unreliable" in repr(unreliable("hit", xpmc.integrate, lambda x: 0, 0, 1, rng=0))
