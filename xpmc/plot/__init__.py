"""Pictures of estimates. Each function draws on `ax`, or on a new figure, and returns the Axes.

They need Matplotlib, from the ``plot`` extra. Names are drawn as typed, and never as mathematics.
"""

from ._reports import histogram, indices, levels, pairs
from ._runs import convergence, ecdf, proposal, running, tuning, weights

__all__ = ["convergence", "ecdf", "histogram", "indices", "levels", "pairs", "proposal", "running", "tuning", "weights"]
