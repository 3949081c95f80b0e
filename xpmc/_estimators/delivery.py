"""An estimate on its way to the user."""

from typing import NamedTuple

from xpmc._backends import Backend
from xpmc._backends.select import host_of
from xpmc._results.estimate import Estimate, Incidental


class Result(NamedTuple):
    estimate: Estimate
    """Its arrays are the host's, unless it was made under a trace."""
    backend: Backend
    """Where the user expects them."""

    def counting(self, spent: int) -> "Result":
        """With evaluations that were `spent` before its own run."""
        if isinstance(spent, int) and not spent:
            return self
        count = "_traced_n" if self.estimate._fixed_n is None else "_fixed_n"
        labels = {count: self.estimate.n + spent}
        if isinstance(spent, int):
            why = self.estimate._explanation.value
            labels["_explanation"] = Incidental(why._with_rest("a first try", sum(why.spent.values()) + spent))
        return self._replace(estimate=self.estimate._labelled(self.backend, **labels))

    def placed(self) -> Estimate:
        if (be := self.backend) is host_of(be):
            return self.estimate
        with be.scope():
            return be.from_host_all(self.estimate)._labelled(be, backend=be.name)

    def delivered(self) -> Estimate:
        """`placed`, after any warnings."""
        self.estimate._announced()
        return self.placed()
