"""FETI and BDD solvers for DOLFINx, with a guaranteed bound on the error."""

from . import _environment  # noqa: F401  (first: it says what to install)

# isort: split
from . import plot
from ._adaptivity.loop import adapt
from ._adaptivity.marking import mark
from ._bounds.estimate import ErrorEstimate, Estimator
from ._certification.state import State
from ._estimate_error import estimate_error
from ._problem import LinearProblem
from ._tools.errors import UnsupportedProblemError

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
