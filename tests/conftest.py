import functools
import gc
import importlib.metadata
import importlib.util
import os
import re

import pytest
from hypothesis import settings

os.environ["MPLBACKEND"] = "agg"
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Compiled programs leave millions of lasting objects, which each full collection would visit again.
gc.set_threshold(50_000, 20, 50)

if os.environ.get("XPMC_TEST_STAND_IN"):
    from tests.backends.cupy import stand_in

    stand_in.install()
else:
    # Tests that name no backend mean NumPy, also on a machine with a GPU.
    os.environ["XPMC_BACKEND"] = "numpy"

if importlib.util.find_spec("jax"):
    # Tests compile far more than they run. XLA aborts on a flag that it has dropped, so most are for one version only.
    flags = ["--xla_backend_optimization_level=0"]
    if importlib.metadata.version("jaxlib").startswith("0.10."):
        flags += [
            "--xla_cpu_use_fusion_emitters=false",
            "--xla_cpu_parallel_codegen_split_count=1",
            "--xla_llvm_disable_expensive_passes=true",
        ]
    os.environ.setdefault("XLA_FLAGS", " ".join(flags))
    import jax

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 3)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@functools.cache
def _options(name):
    if name == "strict":
        xp = pytest.importorskip("array_api_strict")
        return {"backend": xp, "device": xp.Device("device1")}
    if name == "dpnp":
        return {"backend": pytest.importorskip("dpnp")}
    from xpmc._backends.select import why_unusable

    if reason := why_unusable(name):
        pytest.skip(reason)
    return {"backend": name}


@pytest.fixture(params=["numpy", "strict", "jax", "cupy", "torch", "dpnp"])
def on(request):
    """The keywords that put a call on each backend."""
    return _options(request.param)


@pytest.fixture(params=["auto", "plain", "antithetic", "stratified", "latin", "sobol", "vegas", "tempered"])
def method(request):
    return request.param


@pytest.fixture
def without_tensor(monkeypatch):
    """For tests of other learners, on problems that the interpolant would solve first."""
    monkeypatch.setattr("xpmc._adaptive.learners.tensor.learner.TensorLearner.learn", lambda *_: "it is switched off")


_SLOW = (
    r"(adaptive|designs|estimators|reports|results|statistics)/.*\[jax|adaptive/.*under_(jit|a_trace)|test_formulas_under_jit",
    r"test_score\.py::test_with_other|test_(histograms|quantiles|sensitivity|regions)\.py::.*under_jit",
    r"test_the_released_examples_run\[jax|test_each_page_prints_what_it_shows\[jax|test_the_suite_passes_on_the_stand_in",
    r"test_(several_devices|a_tolerance_under_jit_and_vmap|jit_of_vmap_of_grad_with_everything)\[(?!sobol)",
    r"test_a_count_past_32_bits|test_the_memory_of_very_many_outputs|test_so_is_each_pair",
    r"test_(long_paths|counts|checkpoint_integrands)\.py::.*\[jax",
    r"test_it_is_unbiased_with_an_honest_error|test_stopping_keeps_the_coverage\[(auto|tempered)",
    r"test_the_default_fits_a_hierarchy_however|test_a_batch_under_vmap_has",
    r"test_centred_with_an_honest_error\[\w+-\w",
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if any(re.search(pattern, item.nodeid) for pattern in _SLOW):
            item.add_marker(pytest.mark.slow)
