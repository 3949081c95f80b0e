"""The files and examples of each release must go on working. Commit 4183d8c wrote format 1, and 8aacb3a format 2."""

import doctest
import hashlib
import pickle

import numpy as np
import pytest

import xpmc
from tests.released.calls import DATA, peak
from tests.support import (
    EXAMPLES,
    PAGES,
    ROOT,
    assert_covers,
    assert_prints_what_it_shows,
    code_of,
    pycon_of,
    run_example,
)

RELEASED = ROOT / "tests" / "data"
LISTS = {
    "SHA256SUMS": ("db3876426622e36daff91e27895e9ceb7cddf2afee3f887551a418f52691af99", ["version-1*", "*-1/*"]),
    "SHA256SUMS-2": ("a621e51e5ac7061c3451fac97fea9441e704cd6f4b0623a7678d768c839928fc", ["*-2/*"]),
    "SHA256SUMS-8aacb3a": ("d6c405a90b7da5f2cbb64c1ba9b23d6bb414d0b395a140b46248b6bdef61c98b", ["*-8aacb3a/*"]),
    "SHA256SUMS-3": ("bcb0f7799c112511304bb67c98a9d094fb95fa8ad07b3859df3a5b456ce05d1e", ["*-3/*"]),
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


def released(pattern):
    paths = sorted(RELEASED.glob(f"examples-*/{pattern}"))
    return pytest.mark.parametrize("path", paths, ids=[f"{path.stem}-{path.parent.name}" for path in paths])


@released("*.txt")
def test_the_released_examples_run(path, tmp_path):
    code = path.read_text(encoding="utf-8")
    if code in map(code_of, [*EXAMPLES, *(ROOT / "docs" / "gallery").glob("*.py")]):
        pytest.skip("test_docs, or the build of the site, runs this very code")
    run_example(code, tmp_path)


@released("*.doctest")
def test_the_released_pages_print_the_same(path):
    if path.parent.name == "examples-1":
        outcome = doctest.testfile(str(path), module_relative=False, globs={"np": np, "xpmc": xpmc}, encoding="utf-8")
        assert outcome.failed == 0 < outcome.attempted
    elif path.read_text(encoding="utf-8") in map(pycon_of, PAGES):
        pytest.skip("test_docs runs these very examples")
    else:
        assert_prints_what_it_shows(path)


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
