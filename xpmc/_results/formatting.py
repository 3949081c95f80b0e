"""Numbers as text, rounded to the two leading digits of their error."""

import html
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

_SHOWN = 8


def plus_minus(value: Any, error: float) -> str:
    """Like ``0.524797 ± 0.000012``, or ``(1.2346 ± 0.0012)e-12`` when that would be long."""
    parts = [value.real, value.imag] if np.iscomplexobj(value) else [value]
    if not (all(map(math.isfinite, parts)) and 0 < error < math.inf):
        return f"{value:.15g} ± {error:g}"
    error_power = int(f"{error:.1e}".split("e")[1])
    power = max(error_power, *(math.floor(math.log10(abs(part))) for part in parts if part), -400)
    shift = 0 if -5 < power < 12 and error_power < 2 else power
    decimals = min(shift - error_power + 1, 20)

    def digits(number: float, sign: str = "") -> str:
        # Two steps, as a single power of ten could overflow.
        return f"{float(number) / 10.0 ** (shift // 2) / 10.0 ** (shift - shift // 2):{sign}z.{decimals}f}"

    text = digits(parts[0]) if len(parts) == 1 else f"({digits(parts[0])}{digits(parts[1], '+')}j)"
    return f"({text} ± {digits(error)})e{shift:+03d}" if shift else f"{text} ± {digits(error)}"


def entries(value: Any, error: Any, label: Callable[[Any], str]) -> list[tuple[str, str]]:
    """The index and text of each output, with the middle of a long array left out."""

    def entry(i: int) -> tuple[str, str]:
        return label(np.unravel_index(i, value.shape)), plus_minus(value.flat[i], float(error.flat[i]))

    if value.size <= _SHOWN:
        return list(map(entry, range(value.size)))
    return [*map(entry, range(_SHOWN // 2)), ("…", "…"), *map(entry, range(value.size - _SHOWN // 2, value.size))]


def text_table(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def html_table(rows: Iterable[Sequence[str]], *, header: bool = False) -> str:
    """Every cell is escaped, so names and messages stay text."""

    def line(cells: Sequence[str], is_header: bool) -> str:
        tags = ["th" if is_header or i == 0 else "td" for i in range(len(cells))]
        return "".join(
            f'<{tag} style="text-align:left">{html.escape(cell)}</{tag}>' for tag, cell in zip(tags, cells, strict=True)
        )

    return "<table>" + "".join(f"<tr>{line(row, header and i == 0)}</tr>" for i, row in enumerate(rows)) + "</table>"
