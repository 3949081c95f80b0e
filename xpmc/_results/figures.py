"""The records of figures that an estimate holds besides its value."""

from typing import Self

from xpmc._backends import Array, Record, backend_of


class Figures(Record):
    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{k}={v}' for k, v in sorted(self.__dict__.items()))})"


class Diagnostics(Figures):
    """The figures behind an estimate's verdict.

    Attributes
    ----------
    tail_index : array shaped like the value
        The Pareto shape k of the largest terms. Above ½ the variance may not exist, and from 1 the
        mean. NaN if there were too few terms to fit it.
    ess : array
        The effective sample size of the importance weights, (Σw)²/Σw²; without any, the sample size. For a chain,
        the number of independent draws that it is worth, shaped like the value.
    weight_cv : array
        The weights' standard deviation over their mean; 0 without any.
    nonfinite : array
        How many points gave NaN or an infinity.
    variance_ratio : array shaped like the value
        The variance achieved over that of plain sampling from the same distribution or proposal,
        per evaluation. Below 1 is a gain.
    failed, failed_stderr : array, or None
        With ``failed=``, the probability that the model fails at a draw of the inputs, and its standard error. For a
        formula of several estimates, each is the largest of theirs.
    """

    tail_index: Array
    ess: Array
    weight_cv: Array
    nonfinite: Array
    variance_ratio: Array
    failed: Array = None
    failed_stderr: Array = None

    def _failure_figures(self) -> dict[str, Array]:
        return {} if self.failed is None else {"failed": self.failed, "failed_stderr": self.failed_stderr}

    def _with_failures_of(self, other: "Diagnostics") -> Self:
        """With the larger figures of the two."""
        own, theirs = self._failure_figures(), other._failure_figures()
        larger = {name: backend_of(own, theirs).xp.maximum(own[name], theirs[name]) for name in own if theirs}
        return self._replace(**(own | theirs | larger))


class Trace(Figures):
    """The running estimate, at no more than about a hundred sample sizes.

    Attributes
    ----------
    n : array of shape (T,)
    value, stderr : arrays of shape ``(T, *out)``
    """

    n: Array
    value: Array
    stderr: Array
