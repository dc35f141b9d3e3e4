"""The convergence of a solve or of an adaptive run, drawn with matplotlib."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from .._adaptivity.history import Adaptation, Step
from .._certification.state import Record
from .._problem import LinearProblem

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def convergence(
    problem: LinearProblem | Adaptation | Sequence[Record] | Sequence[Step],
    *,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot how the error fell during a solve, or during `adapt`.

    For a solve, it draws the algebraic error against the iterations, and the bounds wherever they
    were estimated. To have them all, solve with `monitor=lambda state: state.estimate()`.

    For `adapt`, it draws the relative bound against the dofs, or else the quantity's intervals.

    Args:
        problem: A solved problem, the result of `adapt`, or the `history` of either.
        ax: Axes to draw into.

    Returns:
        The axes, on every rank.
    """
    import matplotlib.pyplot as plt

    history: Sequence[Any] = getattr(problem, "history", problem)  # type: ignore[arg-type]
    if not history:
        raise ValueError("There is no history to plot: call solve() first.")
    if ax is None:
        ax = plt.subplots(figsize=(5.5, 4), layout="constrained")[1]
    if not isinstance(history[0], Step):
        _draw_iterations(ax, history)
    elif history[0].value is None:
        _draw_bounds(ax, history)
    else:
        _draw_intervals(ax, history)
    ax.grid(alpha=0.3)
    ax.legend()
    return ax


def _draw_iterations(ax: "Axes", history: Sequence[Record]) -> None:
    from matplotlib.ticker import MaxNLocator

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


def _draw_bounds(ax: "Axes", history: Sequence[Step]) -> None:
    bounds = [step.relative for step in history]
    ax.semilogx([step.dofs for step in history], bounds, "o-", label="upper bound")
    if any(bounds):
        ax.set_yscale("log", nonpositive="mask")
    ax.set(xlabel="dofs", ylabel="relative error in the energy norm")


def _draw_intervals(ax: "Axes", history: Sequence[Step]) -> None:
    dofs, value, lower, upper = (
        [getattr(step, name) for step in history] for name in ("dofs", "value", "lower", "upper")
    )
    ax.semilogx(dofs, value, "o-", label="computed value")
    ax.fill_between(dofs, lower, upper, alpha=0.25, label="holds the exact value")
    ax.set(xlabel="dofs", ylabel="quantity")
