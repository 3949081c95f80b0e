"""The test matrix. `nox` runs all of it but the benchmarks; `nox -l` lists it."""

from pathlib import Path

import nox

nox.options.error_on_missing_interpreters = False
PYTHONS = ["3.11", "3.12", "3.13", "3.14"]
TOOLS = ["pytest", "pytest-xdist", "hypothesis"]


def pytest(session: nox.Session, *arguments: str) -> None:
    session.run("python", "-m", "pytest", "-n", "auto", "-m", "not compilers", *arguments, *session.posargs)


@nox.session
def numpy(session: nox.Session) -> None:
    """NumPy alone, with no extras."""
    session.install(".", *TOOLS)
    pytest(session)


@nox.session
@nox.parametrize("name", ["strict", "jax", "cupy"], ids=["strict", "jax", "cupy"])
def backend(session: nox.Session, name: str) -> None:
    """One more backend. Without a GPU, CuPy gets its contract tests and the stand-in."""
    session.install(".", *TOOLS, {"strict": "array-api-strict", "jax": ".[jax]", "cupy": ".[cuda13]"}[name])
    pytest(session, "-k", name)


@nox.session
def torch(session: nox.Session) -> None:
    """The tests that run on every backend, on PyTorch. Its CPU build is enough."""
    session.install(".", *TOOLS, "torch==2.13.0")
    pytest(session, "-k", "torch")


@nox.session
def dpnp(session: nox.Session) -> None:
    """The same on dpnp, through Intel's OpenCL runtime for the CPU."""
    session.install(".", *TOOLS, "dpnp", "intel-opencl-rt")
    session.env["OCL_ICD_FILENAMES"] = str(Path(session.bin).parent / "lib" / "libintelocl.so")
    pytest(session, "-k", "dpnp")


@nox.session
def compilers(session: nox.Session) -> None:
    """Compile CuPy's kernels with NVRTC, and every method with XLA for an A100. No GPU is needed."""
    session.install(
        ".", *TOOLS, "cupy-cuda13x", "nvidia-cuda-nvrtc==13.*", "jax[cuda12-local]", "nvidia-cuda-nvcc-cu12"
    )
    session.env.update(JAX_PLATFORMS="cpu", XLA_FLAGS="--xla_gpu_autotune_level=0")
    pytest(session, "-m", "compilers")


@nox.session(python=PYTHONS[0])
def minimum(session: nox.Session) -> None:
    """Everything, on the oldest versions that pyproject.toml allows."""
    project = nox.project.load_toml("pyproject.toml")["project"]
    extras = (project["optional-dependencies"][name] for name in ("jax", "dask", "plot", "test"))
    declared = [*project["dependencies"], *(requirement for extra in extras for requirement in extra)]
    oldest = [requirement.replace(">=", "==") for requirement in declared if ">=" in requirement]
    session.install(".[test]", *oldest, "pyparsing<3.3")  # later ones warn of how that Matplotlib calls them
    pytest(session)


@nox.session(python=PYTHONS)
def tests(session: nox.Session) -> None:
    """Everything, on each Python that is present."""
    session.install(".[test]")
    pytest(session)


@nox.session
def docs(session: nox.Session) -> None:
    """Build the site into docs/_build, which runs the gallery. The tests run the other examples."""
    session.install(".[docs]")
    session.run("sphinx-build", "-W", "--keep-going", "-q", "docs", "docs/_build", *session.posargs)


@nox.session
def lint(session: nox.Session) -> None:
    session.install(".[lint]")
    session.run("ruff", "check")
    session.run("ruff", "format", "--check")
    session.run("mypy")


@nox.session(default=False)
def bench(session: nox.Session) -> None:
    """One benchmark, as in `nox -s bench -- accuracy --draw 7`."""
    session.install(
        ".[jax,dask,plot]",
        "vegas",
        "qmcpy",
        "openturns",
        "SALib",
        "dynesty",
        "nautilus-sampler",
        "cubature",
        "autoray",
        "loguru",
    )
    session.install("--no-deps", "torchquad")  # without PyTorch
    name, *arguments = session.posargs or ["throughput"]
    session.run("python", "-m", f"bench.{name}", *arguments, env={"OPENBLAS_NUM_THREADS": "1"})
