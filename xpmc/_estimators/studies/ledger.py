"""Make a study's batches of runs, on any workers, and keep each run in any checkpoint."""

import contextlib
import functools
import hashlib
import math
import time
from collections.abc import Callable, Generator, Mapping
from typing import Any, cast

import numpy as np

from xpmc._backends import Array
from xpmc._backends.base import is_complex
from xpmc._backends.trees import leaves, traced_leaves
from xpmc._engine.checkpoints import format_3
from xpmc._engine.checkpoints.resuming import SAVE_INTERVAL, Checkpoint
from xpmc._engine.evaluation.integrand import Form, NewForm
from xpmc._engine.evaluation.problem import Problem
from xpmc._engine.evaluation.slices import MapSlices, PointQueue
from xpmc._engine.evaluation.terms import Values
from xpmc._engine.parallel.progress import Progress
from .choice import Unsuited

Memory = dict[bytes, Any]
CLOSED = b"closed"  # in a `Memory`, once the first batch is done and no restart can follow
_SAME = 1e-9  # of a value's size; a run that repeats so closely is of the same model


def remembering(function: Callable[..., Any], held: Memory, memory: Memory, x: Any, *args: Any) -> Any:
    """The form of f's first value can cause a restart. What `memory` gathers until then is `held` for the next try."""
    if traced_leaves(x) or CLOSED in memory:
        return function(x, *args)
    text = repr([part.tolist() if hasattr(part, "tolist") else part for part in leaves(x)])
    if (found := held.pop(key := hashlib.sha256(text.encode()).digest(), None)) is None:
        try:
            found = function(x, *args)
        except Exception as error:
            found = error
    memory[key] = found
    if isinstance(found, Exception):
        raise found
    return found


def _code_of(function: Any) -> str:
    """It changes with most edits of a function, and with the numbers that it has captured."""
    inner = getattr(function, "func", function)
    code = getattr(inner, "__code__", None) or getattr(type(inner).__call__, "__code__", None)
    cells = [cell.cell_contents for cell in getattr(inner, "__closure__", None) or ()]
    held = [*cells, *getattr(function, "args", ()), *(getattr(inner, "__defaults__", None) or ())]
    held += [*getattr(function, "keywords", {}).values(), *getattr(inner, "__dict__", {}).values()]
    held += [getattr(inner, "__globals__", {}).get(name) for name in getattr(code, "co_names", ())]
    numbers = [item for item in (*getattr(code, "co_consts", ()), *held) if isinstance(item, int | float | str)]
    return hashlib.sha256(repr((code and (code.co_code, code.co_names), numbers)).encode()).hexdigest()


class Ledger:
    """`problem` gives f's own values, of which an event or a quantile `needs_one`."""

    def __init__(
        self, problem: Problem, needs_one: bool, map_slices: MapSlices, workers: int, progress: Progress
    ) -> None:
        self._needs_one = needs_one
        self.problem, self.map_slices, self.workers, self.progress = problem, map_slices, workers, progress
        self.z, self.values = np.zeros((problem.source._dimension or 0, 0)), np.zeros((0, 0))
        """Of all that are planned; and of those that are done, as (rows, outputs)."""
        self.shape: tuple[int, ...] = ()
        self.ends: list[int] = [0]
        """Of the batches. Any runs before the first end were made under another budget."""
        self._batches, self._save, self._require_writable = 0, lambda is_due: None, lambda: None

    def keep_in(self, checkpoint: Checkpoint, function: Any, plan: Mapping[str, Any]) -> None:
        """Take up any runs that it holds. `plan` has all else that decides the batches."""
        header = {
            "identity": checkpoint.identity,
            "layout": self.problem.f.layout,
            "plan": dict(plan),
            "code": _code_of(function),
        }
        if (contents := checkpoint.contents) is not None:
            if (layout := contents.header.get("layout")) and self.problem.f.layout is None:
                raise NewForm(self.problem.f.name, Form.of_dict(tuple((key, tuple(shape)) for key, shape in layout)))
            checkpoint.check_settings()
            self.z, self.values = contents.arrays["z"], contents.arrays["values"]
            self.shape, self.ends = tuple(contents.header["shape"]), contents.header["ends"]
            if self.problem.f.first_exception is not None and self.problem.f.form.shape != self.shape:
                raise NewForm(self.problem.f.name, Form(shape=self.shape))
            if contents.header["code"] != header["code"] and not self._repeats():
                raise checkpoint.refusal("was made with another integrand: its value at a stored point differs")
            if contents.header["plan"] != header["plan"]:
                self.z, self.ends = self.z[:, : len(self.values)], [len(self.values)]
        saved = len(self.values)

        def save(is_due: bool) -> None:
            nonlocal saved
            # Until a run has succeeded, the shape of the values is not known.
            is_new = len(self.values) > saved and not np.isnan(self.values).all()
            if is_new and (is_due or time.monotonic() >= checkpoint.due):
                own = header | {"shape": self.shape, "ends": self.ends}
                contents = format_3.describe_study(own, checkpoint.seed, self.z, self.values)
                saved = len(self.values) if checkpoint.storage.write(contents, is_due) else saved
                checkpoint.due = time.monotonic() + SAVE_INTERVAL

        self._save, self._require_writable = save, checkpoint.storage.require_writable

    def _repeats(self) -> bool:
        """Whether f gives a stored value again. It costs a run, so it is asked only if f's code has changed."""
        rows = np.flatnonzero(np.isfinite(self.values).all(axis=1))[-1:]
        if not len(rows):
            return True
        (again,), stored = self._evaluated(self.z[:, rows], 1), self.values[rows]
        slack = max(_SAME, 256 * self.problem.backend.eps) * np.nanmax(np.abs(self.values), axis=0)
        return again.shape == stored.shape and not np.any(np.abs(again - stored) > slack)

    def _evaluated(self, z: Array, most: int) -> Any:
        be, problem = self.problem.backend, self.problem
        slices = PointQueue(problem, be.asarray(z.T.copy()), z.shape[1], "normal").slices(most)
        with contextlib.closing(cast(Generator[Values, None, None], self.map_slices(problem, slices))) as results:
            for found in results:
                self.shape, spent = tuple(found.f.shape[1:]), min(most * self.workers, z.shape[1])
                if is_complex(be, found.f):
                    raise Unsuited("a surrogate needs real values; return the two parts, or name another method", spent)
                if self._needs_one and found.f.dtype == be.xp.bool:
                    raise Unsuited("for an event or a quantile, method='surrogate' needs a margin, not booleans", spent)
                if self._needs_one and math.prod(self.shape) > 1:
                    fault = f"for an event or a quantile, method='surrogate' needs one output, not shape {self.shape}"
                    raise Unsuited(fault, spent)
                yield np.asarray(be.to_host(found.f), float).reshape(found.f.shape[0], -1)

    def batch(self, z: Array) -> tuple[Array, Array]:
        """The points and values of the next batch. One that the checkpoint holds takes the place of `z`."""
        self._batches += 1
        if self._batches == len(self.ends):
            self.z, self.ends = np.hstack([self.z, z]), [*self.ends, self.z.shape[1] + z.shape[1]]
        start, stop = self.ends[self._batches - 1 : self._batches + 1]
        if (rows := stop - len(self.values)) > 0:
            self._require_writable()
            try:
                most = math.ceil(rows / self.workers) if self.problem.f.vectorized else 1
                for values in self._evaluated(self.z[:, stop - rows : stop], most):
                    self.values = np.vstack([self.values, values]) if len(self.values) else values
                    self._save(False)
                    self.progress.update(len(self.values), functools.partial(str, ""))
            finally:
                self._save(True)
        return self.z[:, start:stop], self.values[start:stop]
