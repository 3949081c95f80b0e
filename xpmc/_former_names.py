"""Where earlier releases kept the classes that their pickles name."""

import importlib
import sys
import types

_FAMILIES = (
    "brownian",
    "continuous",
    "counts",
    "dirichlet",
    "discrete",
    "extreme_values",
    "multivariate",
    "triangular",
)
_MOVED = {
    "_adaptive.mixture": "_adaptive.learners.mixture.normal_mixture",
    "_adaptive.state": "_adaptive.pilot.state",
    "_adaptive.tensor_train": "_adaptive.learners.tensor.train",
    "_adaptive.vegas_map": "_adaptive.learners.map",
    "_designs.vegas": "_adaptive.methods",
    "_distributions.combinators": "_distributions.combinators.compound",
    "_distributions.warp": "_adaptive.proposal",
    "_statistics.verdict": "_statistics.checks.verdict",
} | {
    f"{old}.{module}": f"{new}.{module}"
    for old, new, modules in (
        ("_adaptive", "_adaptive.learners", ("ridge", "rotation")),
        ("_distributions", "_distributions.combinators", ("copula", "posterior", "rejection", "truncated")),
        ("_distributions", "_distributions.domains", ("box", "open_axes", "regions")),
        ("_distributions", "_distributions.families", _FAMILIES),
        ("_statistics", "_results", ("estimate", "figures")),
    )
    for module in modules
}
_RENAMED = {"Warp": "VegasMap", "Finding": "Check"}


def register() -> None:
    """Give each former module the classes of the one that took its place."""
    for old, new in _MOVED.items():
        names = vars(importlib.import_module(f"xpmc.{new}"))
        classes = {name: value for name, value in names.items() if isinstance(value, type)}
        classes |= {former: classes[name] for former, name in _RENAMED.items() if name in classes}
        vars(sys.modules.setdefault(f"xpmc.{old}", types.ModuleType(old))).update(classes)
