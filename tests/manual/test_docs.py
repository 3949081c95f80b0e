"""The public names, and every example in the README, the manual and the docstrings."""

import doctest
import inspect
import operator
import re

import numpy as np
import pytest

import xpmc
from tests.manual.printed import agree
from tests.support import EXAMPLES, PAGES, ROOT, assert_prints_what_it_shows, code_of, run_example, skip_without_extras
from xpmc._adaptive.policy.table import POLICY
from xpmc._statistics.checks.messages import MESSAGES

PUBLIC = """
Ball Beta Binomial BrownianMotion Cauchy Controls Dirichlet Discrete Estimate Exponential Gamma Geometric Gumbel
HalfNormal Inverse Joint LogNormal Mixture MultivariateNormal Normal Poisson Portable Posterior Region Rejection
ReliabilityWarning Sampler Simplex Sobol Stratified StudentT Triangular Truncated Uniform Unnormalized Vegas Weibull
compare ecdf expect grad integrate mean merge multilevel namespace plot probability quantile sample sample_size
sensitivity series shortfall tune_proposal
""".split()  # noqa: SIM905


def test_the_public_names():
    assert sorted(name for name in vars(xpmc) if not name.startswith("_")) == sorted(xpmc.__all__) == PUBLIC


NAMES = [*(name for name in PUBLIC if name != "plot"), *(f"plot.{name}" for name in xpmc.plot.__all__)]
METHODS = ["Estimate.apply", "Estimate.explain", "Estimate.interval", "Estimate.required_n", "Estimate.sum"]
METHODS += [f"{family}.from_moments" for family in ("Beta", "Gamma", "Gumbel", "LogNormal", "Weibull")]


def page(name):
    return (ROOT / "docs" / f"{name}.md").read_text(encoding="utf-8")


def test_the_table_of_stages_follows_the_policy():
    shown = re.findall(r'(?m)^\| `"(\w+)"`, .* \| ([\d,]+) \| (no|yes|only there) \|', page("methods"))
    learners = [row.learner for row in POLICY]
    assert [(tag, least, traced != "no") for tag, least, traced in shown] == [
        (learner.tag, f"{learner.least_budget(1):,}", learner.traceable) for learner in learners
    ]


def test_the_reference_has_every_public_name():
    assert sorted(re.findall(r"(?m)^   ([\w.]+)$", page("reference"))) == sorted(NAMES)


@pytest.mark.parametrize("name", [*NAMES, *METHODS])
def test_each_docstring_has_its_parameters_and_an_example_that_prints_what_it_shows(name):
    text = inspect.getdoc(subject := operator.attrgetter(name)(xpmc))
    if name not in ("Estimate", "ReliabilityWarning"):
        entries = re.findall(r"(?m)^\*?(\w+(?:, \w+)*)(?: : .*)?$", text.partition("Parameters\n---")[2])
        assert set(inspect.signature(subject).parameters) - {"self"} <= set(", ".join(entries).split(", "))
    assert inspect.isclass(subject) or "Returns\n---" in text
    assert all(f".. [{key}]" in page("bibliography") for key in re.findall(r"\[(\w+)\]_", text))
    example = doctest.DocTestParser().get_doctest(text, {"np": np, "xpmc": xpmc}, name, None, 0)
    assert example.examples[-1].want
    skip_without_extras("".join(part.source for part in example.examples))
    assert doctest.DocTestRunner().run(example).failed == 0


def test_the_examples_of_kept_points_print_what_they_show():
    kind = type(xpmc.integrate(np.exp, 0, 1, n=64, keep=True, rng=0).points)
    examples = [each for each in doctest.DocTestFinder().find(kind, globs={"xpmc": xpmc}) if each.examples]
    assert [doctest.DocTestRunner().run(example).failed for example in examples] == [0] * 5


@pytest.mark.parametrize("path", [path for path in PAGES if ">>>" in path.read_text("utf-8")], ids=lambda p: p.name)
def test_each_page_prints_what_it_shows(path):
    assert_prints_what_it_shows(path)


@pytest.mark.parametrize(
    ("got", "agrees"),
    [
        ("(1.2730 ± 0.0020)e-10 (sobol, n=61,000) 0.502", True),
        ("(1.2724 ± 0.0011)e-09 (tensor, n=61,636) 0.500", False),
        ("(1.2724 ± 0.5000)e-10 (tensor, n=61,636) 0.500", False),
        ("(1.2724 ± 0.0011)e-10 (tensor, n=61,636, unreliable) 0.500", False),
        ("(1.2724 ± 0.0011)e-10 (tensor, n=61,636) 0.510", False),
    ],
)
def test_the_comparison_of_printed_results(got, agrees):
    assert agree("(1.2724 ± 0.0011)e-10 (tensor, n=61,636) 0.500", got) == agrees


def test_a_number_with_an_exponent_is_judged_by_its_own_last_digit():
    assert agree("9.87e-10", "9.89e-10")
    assert not agree("9.87e-10", "9.97e-10")


@pytest.mark.parametrize("name", [name for name in MESSAGES if name != "peaked_fit"])  # only stored results have that
def test_each_warning_has_an_example_that_raises_it(name):
    figures = [np.array([0.0, 1]) if name == "ranges_as_corners" else np.asarray(2.0)] * 3
    count = sum(p.default is p.empty for p in inspect.signature(MESSAGES[name]).parameters.values())
    letters = lambda text: re.sub(r"\de[-+]|[^a-z]", "", text.lower())
    shown = "".join(re.findall(r"(?s)```pycon(.*?)```", page("warnings")))
    assert letters(MESSAGES[name](*figures[:count]).split(". ")[0])[:50] in letters(shown)


@pytest.mark.parametrize("path", [path for path in EXAMPLES if code_of(path)], ids=lambda path: path.name)
def test_examples_run(path, tmp_path):
    run_example(code_of(path), tmp_path)


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_links_lead_somewhere(path):
    for target, anchor in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", path.read_text(encoding="utf-8")):
        assert (path.parent / target).exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", (path.parent / target).read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-").replace(",", "") for heading in headings]
