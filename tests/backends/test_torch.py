"""What is particular to PyTorch. The `on` fixture puts it through the rest."""

import numpy as np
import pytest

import xpmc
from tests.support import assert_covers
from xpmc._backends.select import select

torch = pytest.importorskip("torch")


def test_tensors_choose_it():
    est = xpmc.expect(lambda x: torch.exp(x).sum(dim=1), xpmc.Normal(torch.zeros(2)), rng=0)
    assert (est.backend, est.value.dtype) == ("torch", torch.float32)
    assert_covers(est, 2 * np.exp(0.5))


def test_tensors_on_the_cpu_still_serve_an_f_that_is_written_for_numpy():
    f = lambda x: x.astype(float)[:, 0]
    with pytest.warns(RuntimeWarning, match="f cannot run on torch arrays"):
        assert_covers(xpmc.integrate(f, torch.zeros(2), 1, rng=0), 0.5)
    assert xpmc.integrate(f, torch.zeros(2), 1, backend="numpy").backend == "numpy"


def test_a_model_runs_but_gives_no_gradient():
    model = torch.nn.Linear(3, 1, dtype=torch.float64)
    est = xpmc.expect(model, xpmc.Normal(np.zeros(3)), backend="torch", rng=0)
    assert not est.value.requires_grad
    assert_covers(est, model.bias.item())
    with pytest.raises(TypeError, match=r"loc requires a gradient.*detach"):
        xpmc.Normal(model.bias)


def test_products_keep_their_digits_under_autocast():
    be = select("torch", dtype="float32")[0]
    with torch.autocast("cpu"):
        assert float(be.matmul(be.asarray([[1 + 2**-20]]), be.asarray([[1.0]]))) == 1 + 2**-20
