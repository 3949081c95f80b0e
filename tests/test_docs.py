"""The public names, and every example in the README, the manual and the docstrings."""

import doctest
import operator
import re

import numpy as np
import pytest

import xpmc
from tests.support import EXAMPLES, PAGES, ROOT, code_of, run_example

PUBLIC = """
Ball Beta Binomial BrownianMotion Cauchy Controls Dirichlet Discrete Estimate Exponential Gamma Geometric Gumbel
Inverse Joint LogNormal Mixture MultivariateNormal Normal Poisson Portable Posterior Region Rejection
ReliabilityWarning Sampler Simplex Sobol Stratified StudentT Triangular Truncated Uniform Unnormalized Vegas Weibull
compare ecdf expect integrate mean merge multilevel namespace plot probability quantile sample sample_size sensitivity
series shortfall tune_proposal
""".split()  # noqa: SIM905


def test_the_public_names():
    assert sorted(name for name in vars(xpmc) if not name.startswith("_")) == sorted(xpmc.__all__) == PUBLIC


def test_the_reference_has_every_public_name():
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert [name for name in (*PUBLIC, *xpmc.plot.__all__) if not re.search(rf"`(xpmc\.)?{name}[(`]", reference)] == []


@pytest.mark.parametrize("name", [*PUBLIC, "Estimate.apply"])
def test_docstrings(name):
    text = operator.attrgetter(name)(xpmc).__doc__
    assert text
    example = doctest.DocTestParser().get_doctest(text, {"np": np, "xpmc": xpmc}, name, None, 0)
    assert doctest.DocTestRunner().run(example).failed == 0


@pytest.mark.parametrize("path", [path for path in EXAMPLES if code_of(path)], ids=lambda path: path.name)
def test_examples_run(path, tmp_path):
    run_example(code_of(path), tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]
