"""`python -m xpmc`: a report on each backend and device of this machine, to read or to paste into a bug report."""

import argparse
import contextlib
import importlib.metadata
import math
import platform
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import xpmc
from ._backends.by_hand import mean_by_hand
from ._backends.select import NAMES, accelerator, description_of, devices_of, float_type_enabled, why_unusable
from ._distributions.parameters import on_host
from ._estimators.options import BLOCK_METHODS
from ._results.formatting import text_table

_MEANS, _EXACT = [0.5, 1.0, -0.5], math.exp(1 / 4 + 3 / 32)
_STEERED = ("auto", "tempered", "tensor")
"""Round-off can change what these methods learn, so two backends may draw different points."""
_DIMENSION, _SPEED_SHARE = 8, 0.4
_OUT_OF_TIME = "skipped: out of time"


def _growth(x: Any) -> Any:
    return xpmc.namespace(x).exp(xpmc.namespace(x).sum(x, axis=-1) / 4)


def _squares(x: Any) -> Any:
    return xpmc.namespace(x).sum(x * x, axis=-1)


def _agreement(on: dict[str, Any], method: str, dtype: str) -> str:
    options: Any = {"method": method, "n": 2**14, "rng": xpmc.Portable(0), "dtype": dtype}
    with float_type_enabled(on["backend"], dtype):
        est = xpmc.expect(_growth, xpmc.Normal(_MEANS), **on, **options)
        value, stderr = float(on_host(est.value)), float(on_host(est.stderr))
    if not abs(value - _EXACT) <= 6 * stderr + 4 * np.finfo(dtype).eps < 0.05:
        return f"FAILED: {value!r} ± {stderr:.1e}, but the answer is {_EXACT!r}"
    if on["backend"] == "numpy":
        return "ok"
    expected = xpmc.expect(_growth, xpmc.Normal(_MEANS), backend="numpy", **options)
    gap = abs(value / float(expected) - 1)
    allowed = 1000 * np.finfo(dtype).eps + (6 * (stderr + float(expected.stderr)) if method in _STEERED else 0)
    return f"ok, {gap:.0e} from NumPy" if gap <= allowed else f"FAILED: {value!r}, but NumPy gives {float(expected)!r}"


def _rate(run: Callable[[int], Any], n: int) -> str:
    """The second call is timed, as the first compiles."""
    float(run(n))
    start = time.perf_counter()
    float(run(n))
    return f"{n / (time.perf_counter() - start) / 1e6:,.1f}"


def _speed(on: dict[str, Any], method: str, n: int) -> str:
    if method == "by hand":
        return _rate(mean_by_hand(on["backend"], on["device"], _squares, _DIMENSION), min(n, 2**24))
    return _rate(lambda n: xpmc.integrate(_squares, np.zeros(_DIMENSION), 1, method=method, n=n, rng=0, **on), n)


def _tried(deadline: float, check: Callable[..., str], *arguments: Any) -> str:
    if time.monotonic() > deadline:
        return _OUT_OF_TIME
    try:
        return check(*arguments)
    except Exception as error:  # a broken driver fails in many ways, and other checks may pass
        if "dtype is float64, but" in str(error):
            return "the device lacks it"
        return f"FAILED: {type(error).__name__}: {' '.join(str(error).split()):.200}"


def _targets(names: list[str]) -> Iterator[tuple[str, dict[str, Any], bool]]:
    """Each usable device's title, its keywords, and whether it is an accelerator."""
    for name in names:
        if reason := why_unusable(name):
            print(f"{name}: unusable: {reason}")
            continue
        for device in devices_of(name):
            described = description_of(name, device)
            title = f"{name} {sys.modules[name].__version__} on {described}"
            yield title, {"backend": name, "device": device}, described != "cpu"


def _versions() -> str:
    found = [f"xpmc {xpmc.__version__}", f"Python {platform.python_version()}"]
    for package in ("scipy", "array-api-compat"):
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            found.append(f"{package} {importlib.metadata.version(package)}")
    return ", ".join([*found, platform.platform()])


def _main() -> int:
    parser = argparse.ArgumentParser(prog="python -m xpmc", description=__doc__)
    parser.add_argument("--backend", choices=NAMES, help="check only this one, beside NumPy")
    parser.add_argument("--seconds", type=float, default=50, help="start no check after this long (default: 50)")
    arguments, start = parser.parse_args(), time.monotonic()
    warnings.simplefilter("ignore", xpmc.ReliabilityWarning)
    print(f"{_versions()}\nThe automatic backend for a large job is {accelerator() or 'numpy'}.")
    names = [name for name in NAMES if arguments.backend in (None, name) or name == "numpy"]
    # NumPy comes first and then the accelerators, so that any checks skipped for time are of other CPU backends.
    targets = sorted(_targets(names), key=lambda target: (target[1]["backend"] != "numpy", not target[2]))
    cells, deadline = [], start + arguments.seconds * (1 - _SPEED_SHARE)
    for title, on, _ in targets:
        rows = [
            [m, *(_tried(deadline, _agreement, on, m, dtype) for dtype in ("float64", "float32"))]
            for m in BLOCK_METHODS
        ]
        cells += (own := [cell for row in rows for cell in row])
        failed = any(cell.startswith("FAILED") for cell in own)
        verdict = "FAILED" if failed else "not fully checked" if _OUT_OF_TIME in own else "ok"
        print(f"\n{title}: {verdict}\n{text_table([['method', 'float64', 'float32'], *rows])}", flush=True)
    kinds, rows, deadline = ("by hand", "plain", "sobol", "auto"), [], start + arguments.seconds
    for title, on, is_accelerator in targets:
        n = 2**26 if is_accelerator else 2**20
        rows.append([title, *(_tried(deadline, _speed, on, kind, n) for kind in kinds)])
    print(f"\nMillions of points a second, for a sum of {_DIMENSION} squares\n{text_table([['', *kinds], *rows])}")
    cells += [cell for row in rows for cell in row]
    if _OUT_OF_TIME in cells:
        print("\nTo finish what was skipped, give more --seconds, or one --backend.")
    return int(any(cell.startswith("FAILED") for cell in cells))


if __name__ == "__main__":
    sys.exit(_main())
