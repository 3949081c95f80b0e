import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import xpmc
from xpmc._backends.select import select
from xpmc._distributions.parameters import on_host as host

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = [*PAGES, ROOT / "docs" / "examples" / "quickstart.py"]
EXTRAS = {"import jax": "jax", "from dask": "distributed", "xpmc.plot": "matplotlib"}
xp = xpmc.namespace


class _Cauchy(type(stats.cauchy)):
    """Before 1.15, SciPy's own quantiles lose their digits in the tails."""

    def _ppf(self, q):
        return np.where(q == 0.5, 0, np.sign(q - 0.5) / np.tan(np.pi * np.minimum(q, 1 - q)))

    def _isf(self, q):
        return -self._ppf(q)


cauchy = _Cauchy(name="cauchy")


def put(values, on):
    """A float array on the backend."""
    be = select(**on)[0]
    with be.scope():
        return be.asarray(np.asarray(values, float))


def exp(x):
    return xp(x).exp(x)


def assert_covers(estimate, exact):
    """Within 4.5 standard errors, and the rounding of `exact`."""
    value, stderr = host(estimate.value), host(estimate.stderr)
    assert np.all(np.abs(value - exact) <= 4.5 * stderr + 2**-51 * np.abs(exact)), f"{estimate} misses {exact}"


def assert_matches(estimate, exact, sigma, rel=0.04):
    assert_covers(estimate, exact)
    assert float(estimate.stderr) * estimate.n**0.5 == pytest.approx(sigma, rel=rel, abs=1e-9)


def unreliable(cause, call, *args, **options):
    """The result of a call that must give exactly one warning, which matches `cause`."""
    with pytest.warns(xpmc.ReliabilityWarning, match=cause) as caught:
        estimate = call(*args, **options)
    assert not estimate.reliable
    assert estimate.warnings == (str(caught[0].message),)
    return estimate


def bits(estimate):
    return host(estimate.value).tobytes(), host(estimate.stderr).tobytes(), estimate.n


def python(*arguments, **variables):
    """The output of a fresh interpreter, which must succeed."""
    environment = {name: value for name, value in os.environ.items() if name != "XPMC_BACKEND"}
    done = subprocess.run(
        [sys.executable, *arguments], cwd=ROOT, env=environment | variables, capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done.stdout


def code_of(path):
    text = path.read_text(encoding="utf-8")
    return text if path.suffix == ".py" else "\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL))


def pycon_of(page):
    return "\n".join(re.findall(r"```pycon\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL))


def skip_without_extras(code):
    for sign, package in EXTRAS.items():
        if sign in code:
            pytest.importorskip(package)


def run_example(code, folder):
    skip_without_extras(code)
    script = f"import os; os.chdir({str(folder)!r})\n{code}\nprint('finished')"
    assert python("-c", script, PYTHONPATH=str(ROOT), PYTHONWARNINGS="error::UserWarning").endswith("finished\n")


def assert_prints_what_it_shows(path):
    skip_without_extras(path.read_text(encoding="utf-8"))
    assert (
        python("-m", "tests.manual.printed", str(path), PYTHONWARNINGS="error::UserWarning", XPMC_BACKEND="numpy") == ""
    )
