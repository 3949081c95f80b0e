"""The records of figures that an estimate holds besides its value."""

from xpmc._backends import Array, Record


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
    """

    tail_index: Array
    ess: Array
    weight_cv: Array
    nonfinite: Array
    variance_ratio: Array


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
