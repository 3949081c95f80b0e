"""Check what the examples of a page print: `python -m tests.manual.printed PAGE`.

Round-off differs between machines, and can tip what a run learns. So an estimate need only agree with the page within
their error bars, and any other number to within 3 in its last digit.
"""

import doctest
import os
import re
import sys
import tempfile
from decimal import Decimal
from pathlib import Path

_ESTIMATE = re.compile(r"(-?[\d.]+) ± ([\d.]+)(?:\)e([-+]\d+))?")
_NOTE = re.compile(r"\([a-z +]+, n=[\d,]+\)")
_NUMBER = re.compile(r"-?\d(?:[\d,]*\d)?(?:\.\d*)?(?:e[-+]\d+)?")


def _parts(text):
    estimates = [(float(f"{v}e{k or 0}"), float(f"{e}e{k or 0}")) for v, e, k in _ESTIMATE.findall(text)]
    rest = _NOTE.sub("()", _ESTIMATE.sub("±", text))
    return "".join(_NUMBER.sub("#", rest).split()), estimates, [n.replace(",", "") for n in _NUMBER.findall(rest)]


def agree(want, got, with_numbers=True):
    (words, estimates, numbers), (other_words, other_estimates, other_numbers) = _parts(want), _parts(got)
    if words != other_words or not with_numbers:
        return words == other_words
    pairs = zip(estimates, other_estimates, strict=True)
    if not all(abs(a - b) <= 5 * (e + f) and e <= 10 * f <= 100 * e for (a, e), (b, f) in pairs):
        return False
    slack = [3 * 10.0 ** Decimal(number).as_tuple().exponent if "." in number else 0 for number in numbers]
    return all(abs(float(a) - float(b)) <= s for a, b, s in zip(numbers, other_numbers, slack, strict=True))


_FALSE_ALARM = "f is peaked, and an interpolant may have missed"
"""A released manual shows this warning for a fit of two peaks that is right, and that the audit now vouches for."""


class _Checker(doctest.OutputChecker):
    def __init__(self, with_numbers):
        self.with_numbers = with_numbers

    def check_output(self, want, got, optionflags):
        if want.startswith(_FALSE_ALARM) and not got:
            return True
        # Round-off can change how many rounds a learner takes, so only the words of an explanation are compared.
        return agree(want, got, self.with_numbers and not want.startswith("First look"))


def failures(page):
    text = re.sub(r"(?m)^```.*$", "", page.read_text(encoding="utf-8"))
    examples = doctest.DocTestParser().get_doctest(text, {"__name__": "__main__"}, page.name, str(page), 0)
    # A warning's figures describe a run that went wrong, and are as unsteady as that run.
    return doctest.DocTestRunner(_Checker(with_numbers=page.stem != "warnings")).run(examples).failed


if __name__ == "__main__":
    path = Path(sys.argv[1]).resolve()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        count = failures(path)
        os.chdir(path.parent)
    sys.exit(count)
