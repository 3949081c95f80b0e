"""Where earlier releases kept the classes that their pickles name."""

import importlib
import sys
import types

_MOVED = {
    "_adaptive.mixture": "_adaptive.learners.mixture.normal_mixture",
    "_adaptive.tensor_train": "_adaptive.learners.tensor.train",
    "_adaptive.vegas_map": "_adaptive.learners.map",
    "_designs.vegas": "_adaptive.methods",
    "_distributions.combinators": "_distributions.combinators.compound",
    "_distributions.warp": "_adaptive.proposal",
    "_statistics.estimate": "_results.estimate",
    "_statistics.figures": "_results.figures",
}
_MOVED_DOWN = {
    "_adaptive.learners": "ridge rotation",
    "_adaptive.pilot": "state",
    "_distributions.combinators": "copula posterior rejection truncated",
    "_distributions.domains": "box open_axes regions",
    "_distributions.families": "brownian continuous counts dirichlet discrete extreme_values multivariate triangular",
    "_statistics.checks": "verdict",
}
"""Each of these folders holds modules that used to be in its parent."""
_RENAMED = {"Warp": "VegasMap", "Finding": "Check"}


def register() -> None:
    """Give each former module the classes of the one that took its place."""
    down = ((folder, name) for folder, names in _MOVED_DOWN.items() for name in names.split())
    for old, new in (_MOVED | {f"{path.split('.')[0]}.{name}": f"{path}.{name}" for path, name in down}).items():
        names = vars(importlib.import_module(f"xpmc.{new}"))
        classes = {name: value for name, value in names.items() if isinstance(value, type)}
        classes |= {former: classes[name] for former, name in _RENAMED.items() if name in classes}
        vars(sys.modules.setdefault(f"xpmc.{old}", types.ModuleType(old))).update(classes)
