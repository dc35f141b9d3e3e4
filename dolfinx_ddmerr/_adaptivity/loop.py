"""The loop of solving, marking and refining."""

import logging
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags

from .._bounds.quantity import QuantityBound
from .._problem import LinearProblem
from .._tools.errors import together
from .marking import check_fraction, mark
from .refinement import TaggedMesh

type Tags = MeshTags | None
type Forms = tuple[ufl.Form, ufl.Form, Sequence[fem.DirichletBC]]

_log = logging.getLogger("dolfinx_ddmerr")


@dataclass(frozen=True)
class Step:
    """One mesh in the history of `adapt`. `value`, `lower` and `upper` are the quantity's."""

    step: int
    dofs: int
    iterations: int
    upper_bound: float
    relative: float
    value: float | None = None
    lower: float | None = None
    upper: float | None = None


@dataclass(frozen=True, eq=False)
class Adaptation:
    """What `adapt` returns. It also unpacks as `problem, history`.

    Attributes:
        problem: The solved problem on the last mesh.
        history: One record for each mesh.
        converged: Whether a guaranteed bound meets the goal.
        message: A sentence that says so, or why not.
        cell_tags: On the last mesh.
        facet_tags: On the last mesh.
        interval: The last bound on the quantity, if there is one.
    """

    problem: LinearProblem
    history: list[Step]
    converged: bool
    message: str
    cell_tags: Tags
    facet_tags: Tags
    interval: QuantityBound | None

    def __iter__(self) -> Iterator[Any]:
        return iter((self.problem, self.history))

    def __str__(self) -> str:
        return self.message


def adapt(
    build: Callable[[Mesh, Tags, Tags], Forms],
    mesh: Mesh,
    cell_tags: Tags = None,
    facet_tags: Tags = None,
    *,
    tolerance: float | None = None,
    quantity: Callable[[ufl.Argument, Tags, Tags], ufl.Form] | None = None,
    width: float | None = None,
    fraction: float = 0.5,
    max_dofs: int = 1_000_000,
    max_steps: int = 50,
    **options: Any,
) -> Adaptation:
    """Refine until the guaranteed bound meets a goal. Collective.

    If a limit comes first, it warns, and the result says so.

    Args:
        build: From a mesh, its cell tags and its facet tags to `(a, L, bcs)`.
        mesh: The first mesh, of straight-sided triangles or tetrahedra.
        cell_tags: Carried over to each finer mesh.
        facet_tags: Likewise.
        tolerance: The goal for `estimate.relative`. Give this, or `quantity` and `width`.
        quantity: From the test function, the cell tags and the facet tags to a linear form.
        width: The goal for `upper - lower` of that quantity.
        fraction: As in `mark`.
        max_dofs: Stop after a solve with at least this many dofs.
        max_steps: Stop after this many refinements.
        **options: For each `LinearProblem`.

    Raises:
        UnsupportedProblemError: If DOLFINx cannot refine these cells. Nothing is solved then.
    """
    current = TaggedMesh(mesh, cell_tags, facet_tags)
    with together(mesh.comm):
        goal = _checked_goal(tolerance, quantity, width)
        _check_limits(fraction, max_dofs, max_steps, options)
        current.check()
    history: list[Step] = []
    while True:
        problem, interval = _solve(current, build, quantity, options)
        history.append(step := _record(len(history), problem, interval))
        result = interval or problem.estimate
        reached = interval.upper - interval.lower if interval else step.relative
        what = "width of the interval" if interval else "relative bound"
        status = f"The {what} is {reached:.3g} with {step.dofs} dofs after {step.step} refinements"
        if mesh.comm.rank == 0:
            _log.info(status)
        if reached <= goal or step.dofs >= max_dofs or step.step >= max_steps:
            break
        current = current.refined(mark(result, fraction))
        del problem, interval, result  # their memory is needed for the next mesh

    converged = reached <= goal and result.guaranteed
    message = f"{status}: the goal of {goal:.3g} is {'met' if converged else 'NOT met'}."
    if reached > goal:
        message += f" The loop reached {'max_dofs' if step.dofs >= max_dofs else 'max_steps'}."
    if not result.guaranteed:
        message += f" The bound is not guaranteed. {' '.join(result.caveats)}"
    if not converged:
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    tags = current.cell_tags, current.facet_tags
    return Adaptation(problem, history, converged, message, *tags, interval)


def _solve(
    current: TaggedMesh, build: Callable, quantity: Callable | None, options: dict[str, Any]
) -> tuple[LinearProblem, QuantityBound | None]:
    """Collective."""
    tags = current.cell_tags, current.facet_tags
    with together(current.domain.comm):
        a, L, bcs = build(current.domain, *tags)
    problem = LinearProblem(a, L, bcs, **options)
    with together(current.domain.comm):
        Q = quantity(a.arguments()[0], *tags) if quantity else None
    problem.solve()
    return problem, problem.bound_quantity(Q) if quantity else None


def _record(step: int, problem: LinearProblem, interval: QuantityBound | None) -> Step:
    dofmap, estimate = problem.u.function_space.dofmap, problem.estimate
    dofs = dofmap.index_map.size_global * dofmap.index_map_bs
    values = (interval.value, interval.lower, interval.upper) if interval else ()
    return Step(
        step, dofs, problem.state.iteration, estimate.upper_bound, estimate.relative, *values
    )


def _checked_goal(tolerance: Any, quantity: Any, width: Any) -> float:
    if (quantity is None) != (width is None) or (quantity is None) == (tolerance is None):
        raise ValueError("Give either `tolerance`, or `quantity` and `width`.")
    if quantity is not None and (isinstance(quantity, ufl.Form) or not callable(quantity)):
        raise TypeError(
            "`quantity` must be a function of (v, cell_tags, facet_tags): meshes change."
        )
    name, goal = ("tolerance", tolerance) if quantity is None else ("width", width)
    if not (isinstance(goal, Real) and float(goal) > 0):
        raise ValueError(f"`{name}` must be a positive number, not {goal!r}.")
    return float(goal)


def _check_limits(fraction: Any, max_dofs: Any, max_steps: Any, options: dict[str, Any]) -> None:
    check_fraction(fraction)
    if not (isinstance(max_dofs, Real) and float(max_dofs) >= 1):
        raise ValueError(f"`max_dofs` must be a number, at least 1, not {max_dofs!r}.")
    if not (isinstance(max_steps, Integral) and int(max_steps) >= 0):
        raise ValueError(f"`max_steps` must be a whole number, at least 0, not {max_steps!r}.")
    if options.get("u") is not None or isinstance(options.get("subdomains"), MeshTags):
        raise ValueError(
            "`u`, and tags as `subdomains`, belong to one mesh: `adapt` cannot take them."
        )
