"""Commit 4183d8c is released. What it wrote, and the examples that it came with, must go on working unchanged."""

import doctest
import hashlib
import pickle

import numpy as np
import pytest

import xpmc
from tests.released.calls import DATA, peak
from tests.support import EXAMPLES, ROOT, assert_covers, code_of, run_example

RELEASED = ROOT / "tests" / "data"
LISTS = {
    "SHA256SUMS": ("db3876426622e36daff91e27895e9ceb7cddf2afee3f887551a418f52691af99", ["version-1*", "*-1/*"]),
    "SHA256SUMS-2": ("a621e51e5ac7061c3451fac97fea9441e704cd6f4b0623a7678d768c839928fc", ["*-2/*"]),
}
"""Each list's own digest, and the files that it covers."""


def sha256(path):
    return hashlib.sha256(path.read_bytes()).hexdigest()


@pytest.mark.parametrize("sums", LISTS)
def test_no_released_file_has_changed(sums):
    """If this fails, restore the file from git. Writing it again would only test the code against itself."""
    assert sha256(RELEASED / sums) == LISTS[sums][0]
    listed = {name: digest for digest, name in map(str.split, (RELEASED / sums).read_text().splitlines())}
    found = [path for pattern in LISTS[sums][1] for path in RELEASED.glob(pattern)]
    assert {path.relative_to(RELEASED).as_posix(): sha256(path) for path in found} == listed


@pytest.mark.parametrize("path", sorted((RELEASED / "examples-1").glob("*.txt")), ids=lambda path: path.stem)
def test_the_released_examples_run(path, tmp_path):
    code = path.read_text(encoding="utf-8")
    if code in map(code_of, EXAMPLES):
        pytest.skip("test_docs runs this very code")
    run_example(code, tmp_path)


def test_the_released_docstrings_print_the_same():
    path, names = RELEASED / "examples-1" / "docstrings.doctest", {"np": np, "xpmc": xpmc}
    outcome = doctest.testfile(str(path), module_relative=False, globs=names, encoding="utf-8")
    assert outcome.failed == 0 < outcome.attempted


def test_released_pickles_open():
    things = pickle.loads((DATA / "estimate.pickle").read_bytes())
    est = things["map"]
    assert (f"{est:.7f}", est.method, est.n, est.reliable) == ("0.0337813 ± 0.0000062", "vegas", 16_384, True)
    assert est.interval() == pytest.approx((0.03376728232713053, 0.033795401949562154), rel=1e-12)
    assert est.trace.value[-1] == pytest.approx(est.value)
    again = xpmc.integrate(peak, np.zeros(3), 1, proposal=est.proposal, method=things["settings"][1], rng=1)
    assert_covers(xpmc.merge(est, again), 0.03378878394)
    assert things["ratio"].log_normalizer.value == pytest.approx(700 + np.log(np.pi / 4), abs=0.2)
    assert "heavy tail" in things["unreliable"].warnings[0]
    assert things["settings"] == [xpmc.Vegas(bins=8), xpmc.Sobol(16), xpmc.Stratified(4, "neyman")]
    assert xpmc.sample(things["dist"], 3, rng=0).shape == (3, 16)
    assert things["ecdf"](49.5).value == 0.5
