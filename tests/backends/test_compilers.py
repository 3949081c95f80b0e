"""Compile for a GPU that is not there. Nothing runs. `nox -s compilers` installs what this needs, as does .ci/run."""

import re

import pytest

from tests.backends.cupy.cuda_on_host import kernels_in
from xpmc._estimators.options import BLOCK_METHODS

pytestmark = pytest.mark.compilers

A100 = """
platform_name: "CUDA"  device_description_str: "A100"
gpu_device_info {
  cuda_compute_capability { major: 8 minor: 0 }
  core_count: 108  fpus_per_core: 64  clock_rate_ghz: 1.41
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  registers_per_block_limit: 65536  registers_per_core_limit: 65536
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 166912  shared_memory_per_core: 167936
  l2_cache_size: 41943040  device_memory_size: 85899345920  memory_bandwidth: 2039000000000
}
"""


@pytest.mark.parametrize("architecture", ["sm_75", "sm_80", "sm_90"])
@pytest.mark.parametrize("bits", [32, 64])
def test_nvrtc_compiles_every_kernel(bits, architecture):
    from cupy.cuda import nvrtc

    from xpmc._backends.cupy.kernels import source

    program = nvrtc.createProgram(source(bits), "kernels.cu", (), ())
    try:
        nvrtc.compileProgram(program, [f"-arch={architecture}", "-ftz=true"])  # CuPy adds the second
    finally:
        assert not nvrtc.getProgramLog(program).strip()
    binary, names = nvrtc.getCUBIN(program), kernels_in(source(bits))
    assert len(names) > 15
    assert [name for name in names if f".text.{name}\0".encode() not in binary] == []


def within_loops(text):
    """The text of every computation that a loop's body can reach."""
    computations = dict(re.findall(r"^(%[\w.-]+) [^\n]*\{\n(.*?)^\}", text, re.DOTALL | re.MULTILINE))
    reached, new = set(), set(re.findall(r"body=(%[\w.-]+)", text))
    while new:
        reached |= new
        new = {
            name for own in new for name in re.findall(r"%[\w.-]+", computations[own])
        } & computations.keys() - reached
    return "\n".join(computations[name] for name in reached)


@pytest.mark.parametrize(
    ("name", "x64"), [*((name, False) for name in (*BLOCK_METHODS, "correlated", "binned")), ("auto", True)]
)
def test_xla_compiles_every_method_for_an_a100(name, x64, monkeypatch):
    import jax
    from jax.experimental import topologies

    from tests.backends.jax.programs import PROGRAMS
    from xpmc._backends.select import select

    device = topologies.get_topology_desc(platform="cuda", target_config=A100, topology="1x1x1").devices[0]
    there = jax.sharding.SingleDeviceSharding(device)
    with jax.enable_x64(x64):
        # The settings that the backend has where a GPU is the default device.
        monkeypatch.setattr(be := select("jax")[0], "on_cpu", False)
        monkeypatch.setattr(be, "block_numbers", 2**23)
        shapes = (jax.ShapeDtypeStruct(*kind, sharding=there) for kind in (((2,), "uint32"), ((), be.dtype)))
        text = jax.jit(PROGRAMS[name]).lower(*shapes).compile().as_text()
    loops = within_loops(text)
    assert " fusion(" in loops
    assert " conditional(" not in loops
    # The host would have to read the condition of any other loop at each turn.
    assert text.count(" while(") == len(re.findall(r" while\(.*known_trip_count", text))
    # A gradient has them; so do the extremes of bins, where the order does not matter.
    assert name in ("correlated", "binned") or " scatter(" not in loops
