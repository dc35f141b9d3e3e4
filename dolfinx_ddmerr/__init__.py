"""FETI and BDD solvers for DOLFINx, with a guaranteed bound on the error."""

from . import _environment  # noqa: F401  (first: it says what to install)

# isort: split
from . import plot
from ._adaptivity import adapt
from ._bounds.estimate import ErrorEstimate, Estimator
from ._errors import UnsupportedProblemError
from ._estimate_error import estimate_error
from ._marking import mark
from ._problem import LinearProblem
from ._state import State

__all__ = [
    "ErrorEstimate",
    "Estimator",
    "LinearProblem",
    "State",
    "UnsupportedProblemError",
    "adapt",
    "estimate_error",
    "mark",
    "plot",
]
