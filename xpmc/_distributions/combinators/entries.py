"""Read a dict of named inputs, as a distribution or as a proposal for one."""

import numbers
from collections.abc import Mapping
from typing import Any

from xpmc import _arguments
from xpmc._backends import Record
from xpmc._backends.trees import leaves
from ..base import Distribution
from ..foreign import as_distribution, is_from_scipy
from ..names import Names
from ..parameters import NOT_NAN, checked


def is_numbers(value: Any) -> bool:
    """Whether it is a number, an array, or a list or tuple of those."""
    if isinstance(value, list | tuple):
        return bool(leaves(value)) and all(map(is_numbers, value))
    return isinstance(value, numbers.Number) or (hasattr(value, "dtype") and not isinstance(value, Record | type))


def names_of(name: str, entries: Mapping[Any, Any], varying: Mapping[str, tuple[int, ...]]) -> Names:
    """For the argument `name`, of whose entries those that are not `varying`, with their shapes, are constants."""
    if strange := [key for key in entries if not isinstance(key, str)]:
        raise TypeError(f"the keys of {name} are the names of inputs, so they must be strings, not {strange[0]!r}")
    if not varying:
        raise ValueError(f"{name} must name at least one input that is not a constant, but has the keys {[*entries]}")
    constants = {key: checked(f"{name}[{key!r}]", entries[key], NOT_NAN) for key in entries if key not in varying}
    return Names(order=tuple(entries), layout=tuple(varying.items()), constants=constants, groups={})


def read_entries(name: str, entries: Mapping[Any, Any]) -> tuple[list[Any], Names]:
    """The distribution or function of each input that is not a constant, and the names. Their shapes are left open."""
    parts = {}
    for key, value in entries.items():
        label = f"{name}[{key!r}]"
        if isinstance(value, tuple) and is_numbers(value):
            raise TypeError(
                f"{label} is a tuple of numbers, which only integrate takes, as a range. Write Uniform(low, high) "
                "for a random input, or an array for a constant"
            )
        if isinstance(value, str | bool | None):
            raise TypeError(f"{label} must be a distribution, a function or numbers; pass {value!r} with args=")
        if callable(value) and not isinstance(value, type) and not is_from_scipy(value):
            parts[key] = value
        elif not is_numbers(value):
            parts[key] = as_distribution(label, value)
    return list(parts.values()), names_of(name, entries, dict.fromkeys(parts, ()))


def as_proposal(name: str, proposal: Any, target: Distribution) -> Distribution:
    """A dict is put in the order of a named `target`, which supplies the constants and any input that it leaves out."""
    if (names := target._names) is None:
        return as_distribution(name, proposal)
    given = as_distribution(name, proposal)._entries() if isinstance(proposal, Distribution) else proposal
    if not isinstance(given, Mapping) or not given:
        return as_distribution(name, proposal)
    for key in (key for key in given if key not in names.order):
        hint = _arguments.suggestion(key, names.order)
        raise ValueError(f"{name} names {key!r}, which is not among the inputs, {list(names.order)}{hint}")
    for key in (key for key in given if is_numbers(given[key]) != (key in names.constants)):
        wanted = "left out, as that input is a constant" if key in names.constants else "a distribution"
        raise TypeError(f"{name}[{key!r}] must be {wanted}")
    own = target._entries() or {}
    for key in (key for key in names.keys if key not in given and key not in own):
        raise ValueError(f"{name} must give a distribution for {key!r} too, as that input has none of its own")
    nested = (key for key in names.groups if key in given and key in own)
    groups = {key: as_proposal(f"{name}[{key!r}]", given[key], own[key]) for key in nested}
    entries = {**own, **given, **groups, **names.constants}
    return as_distribution(name, {key: entries[key] for key in names.order})
