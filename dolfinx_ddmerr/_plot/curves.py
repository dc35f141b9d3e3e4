"""The convergence of a solve, drawn with matplotlib."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from .._certification.state import Record
from .._problem import LinearProblem

if TYPE_CHECKING:
    import matplotlib.axes


def convergence(
    problem: LinearProblem | Sequence[Record], *, ax: "matplotlib.axes.Axes | None" = None
) -> "matplotlib.axes.Axes":
    """Plot the algebraic error, and the bounds wherever they were estimated.

    To have bounds at every iteration, solve with `monitor=lambda state: state.estimate()`.

    Args:
        problem: A solved problem, or its `history`.
        ax: Axes to draw into.

    Returns:
        The axes, on every rank.
    """
    import matplotlib.pyplot as plt
    from matplotlib.ticker import MaxNLocator

    history = problem.history if isinstance(problem, LinearProblem) else problem
    if not history:
        raise ValueError("There is no history to plot: call solve() first.")
    if ax is None:
        ax = plt.subplots(figsize=(5.5, 4), layout="constrained")[1]
    for name, label, style in (
        ("algebraic", r"algebraic, $\sqrt{r^T z}$", "^-"),
        ("discretization", "discretization", "d--"),
        ("upper_bound", "upper bound", "o-"),
        ("lower_bound", "lower bound", "v:"),
    ):
        points = [(x.iteration, getattr(x, name)) for x in history if getattr(x, name) is not None]
        if points:
            ax.plot(*zip(*points, strict=True), style, label=label, fillstyle="none")
    if any(record.algebraic or record.upper_bound for record in history):
        ax.set_yscale("log", nonpositive="mask")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set(xlabel="iteration", ylabel="error in the energy norm")
    ax.grid(alpha=0.3)
    ax.legend()
    return ax
