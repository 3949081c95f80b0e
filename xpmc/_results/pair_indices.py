"""Sobol indices by the names of their inputs: the estimate of the pairs, and the tables that indices print as."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from xpmc._backends import Static, backend_of
from . import formatting
from .estimate import Estimate
from .layout import label

PAIR_TITLES = "pair", "second order"


def labelled_inputs(names: Sequence[str], size: int) -> dict[tuple[int, ...], str]:
    """The index and the label of each set of so many inputs."""
    return {own: " & ".join(names[i] for i in own) for own in itertools.combinations(range(len(names)), size)}


def index_table(
    titles: Sequence[str], columns: Sequence[Estimate], names: Sequence[str] | None, size: int
) -> list[list[str]]:
    """A row for each output and each set of `size` inputs, which are the first axes of the estimates."""
    arrays = [[backend_of(part).to_host(part) for part in (own._flat.value, own._flat.stderr)] for own in columns]
    shape, rows = arrays[0][0].shape, [["output", *titles]]
    inputs = labelled_inputs(names or [f"[{i}]" for i in range(shape[0])], size)
    for output, own in itertools.product(np.ndindex(*shape[size:]), inputs):
        figures = (formatting.plus_minus(value[own][output], float(error[own][output])) for value, error in arrays)
        rows.append([label(columns[0]._layout, output), inputs[own], *figures])
    return rows if shape[size:] else [row[1:] for row in rows]


class PairIndices(Estimate):
    """An estimate whose first two axes are inputs."""

    _inputs: Static[tuple[str, ...] | None] = None

    @classmethod
    def _of(cls, estimate: Estimate, names: tuple[str, ...] | None) -> "PairIndices":
        return cls._from_fields(vars(estimate) | {"_inputs": names})

    def _plain(self) -> Estimate:
        return Estimate._from_fields({name: value for name, value in vars(self).items() if name != "_inputs"})

    def _replace(self, **changes: Any) -> Any:
        """Whatever changes the value may also change what its axes mean, so it gives a plain estimate."""
        return self._plain()._replace(**changes) if "value" in changes else super()._replace(**changes)

    def _of_output(self, output: Any) -> "PairIndices":
        index = output if isinstance(output, str) else (slice(None), slice(None), *np.index_exp[output])
        return self._of(self._plain()[index], self._inputs)

    def __getitem__(self, index: Any) -> Estimate:
        if isinstance(index, str) and self._layout is not None:
            return self._of_output(index)
        if isinstance(index, str) and index in (self._inputs or ()):
            index = (index, slice(None))
        if not (isinstance(index, tuple) and len(index) == 2) or any(part is ... for part in index):
            return self._plain()[index]
        runs = [slice(None)] * self._batch_axes if any(isinstance(part, str) for part in index) else []
        return self._plain()._flat[(*runs, *map(self._number, index))]._replace(_layout=self._layout)

    def _number(self, key: Any) -> Any:
        if not isinstance(key, str):
            return key
        if key not in (names := self._inputs or ()):
            known = f"they are {', '.join(map(repr, names))}" if names else "only a dict names them"
            raise KeyError(f"{key!r} is not one of the inputs; {known}")
        return names.index(key)

    def __repr__(self) -> str:
        if not hasattr(self._flat.value, "dtype") or self._is_traced() or self._batch_axes:
            return super().__repr__()
        table = formatting.text_table(index_table(PAIR_TITLES, [self], self._inputs, 2))
        return f"{table}\n{self._note(not self.warnings)}"
