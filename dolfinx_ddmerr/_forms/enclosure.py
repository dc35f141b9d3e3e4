"""Bounds on the values of a datum that hold at every point of a cell, a facet, or a part of one.

Wherever a subexpression is a polynomial, its Bernstein coefficients bound it. Everything else is
interval arithmetic. A conditional whose branch is known on a part is the polynomial of that branch.
See "Enclosures" in docs/theory.md.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import ufl
from ufl import classes as C

from .._mesh.element import reference_element
from .._mesh.regions import Boundary, Region
from .._tools.batched import chunks
from . import intervals
from .degree import degree_by_direction
from .formula import Formula, Step
from .parts import Parts, bernstein_matrix

# Tolerance: the rounding of a Bernstein coefficient, as a share of the terms that make it up.
BERNSTEIN_ROUNDING = 2e-15
# Tolerance: two sides of a comparison that differ by less than this share of their size are equal.
EQUAL_SIDES = 1e-12

_HIGHEST_DEGREE = 4  # products of a higher degree are left to interval arithmetic

# What may happen inside a part, as the bits of `Range.events`.
JUMP = 1  # a conditional changes its branch
KINK = 2  # an absolute value, a minimum or a maximum does
TIE = 4  # the two sides of a comparison are equal all over it, so that rounding decides


@dataclass(frozen=True)
class Piece:
    """What one integral contributes to a datum."""

    entries: dict[int, C.Expr]  # by flat index in the tensor
    counts: np.ndarray | None  # (items,): how often it covers each one. None: all, once
    asked: int = 0  # the degree of the user's own rule, which may know of a narrow feature


@dataclass(frozen=True)
class Range:
    """What is known of one step of a formula on some parts. Arrays broadcast to (parts,)."""

    lower: np.ndarray
    upper: np.ndarray
    events: np.ndarray | int = 0
    nodal: np.ndarray | None = None  # (nodes, parts) of the lattice; NaN if it is no polynomial

    @property
    def interval(self) -> intervals.Interval:
        return self.lower, self.upper


class Enclosure:
    """The entries of a datum as a formula, with the means to bound them.

    Attributes:
        steps: The formula.
        entries: The step that gives each entry of the tensor, by flat index.
        degrees: Of each step in each direction, if no switch lies inside the item; or `None`.
        lattice: The Lagrange element at whose nodes the polynomials are known.
    """

    def __init__(self, region: Region, pieces: Sequence[Piece]):
        """Collective; no method is."""
        self.region = region
        self._sampled: list[C.Expr] = []  # the inputs that FFCx evaluates for us
        self._inputs: list[tuple[int | np.ndarray | tuple[int], int | None]] = []  # and degrees
        formula, terms = Formula(self._leaf), dict[int, list[int]]()
        for piece in pieces:
            count = None if piece.counts is None else self._input(formula, piece.counts, 0)
            for index, expr in piece.entries.items():
                step = formula.write(expr)
                step = step if count is None else formula.add("product", count, step)
                terms.setdefault(index, []).append(step)
        self.entries = {index: formula.sum(steps) for index, steps in terms.items()}
        self.steps = formula.steps
        self.degrees: list[int | None] = []
        for operation in self.steps:
            self.degrees.append(self._degree(operation))

        needed = [min(degree or 1, _HIGHEST_DEGREE) for degree in self.degrees]
        needed += [degree or 1 for _, degree in self._inputs]
        self.lattice = reference_element(region.element.cell, max(needed, default=1))
        nodes = self.lattice.basix_element.points
        self._sample = (
            region.compile(ufl.as_vector(self._sampled), nodes) if self._sampled else None
        )
        self._normals = region.normals(nodes) if isinstance(region, Boundary) else None

    @property
    def outputs(self) -> list[int]:
        """The distinct steps among the entries."""
        return list(dict.fromkeys(self.entries.values()))

    def bounds(self, parts: Parts) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Lower and upper bounds (outputs, parts), and the events (parts,) in any output."""
        outputs = self.outputs
        lower, upper = np.empty((2, len(outputs), len(parts)))
        events = np.zeros(len(parts), int)
        for some, ranges in self.ranges(parts):
            for k, step in enumerate(outputs):
                lower[k, some], upper[k, some] = ranges[step].interval
                events[some] |= ranges[step].events
        return lower, upper, events

    def ranges(self, parts: Parts) -> Iterator[tuple[slice, list[Range]]]:
        """Some of the parts at a time, with the range of every step on them."""
        nodes = self.lattice.basix_element.points
        for some in chunks(len(parts), len(nodes) * (1 + len(self.steps) // 100)):
            own = parts[some]
            inputs = self._inputs_at(own.items, None if own.are_whole else own.place(nodes))
            ranges: list[Range] = []
            with np.errstate(all="ignore"):
                for step, degree in zip(self.steps, self.degrees, strict=True):
                    operands = [ranges[k] for k in step.operands]
                    ranges.append(self._range(step, degree, operands, inputs))
            yield some, ranges

    def values(self, parts: Parts, points: np.ndarray) -> np.ndarray:
        """The outputs at reference points of each part: (outputs, q, parts)."""
        outputs = self.outputs
        result = np.empty((len(outputs), len(points), len(parts)))
        for some, values in self.step_values(parts, points):
            for k, step in enumerate(outputs):
                result[k, :, some] = values[step]
        return result

    def step_values(
        self, parts: Parts, points: np.ndarray
    ) -> Iterator[tuple[slice, list[np.ndarray]]]:
        """Some of the parts at a time, with the values (q, parts) of every step on them."""
        for some in chunks(len(parts), len(points) * (4 + len(self.steps) // 100)):
            inputs = self._inputs_at(parts.items[some], parts[some].place(points))
            values: list[np.ndarray] = []
            for operation, operands, value in self.steps:
                if operands:
                    ends = ((values[k], values[k]) for k in operands)
                    values.append(intervals.evaluate(operation, *ends)[0])
                else:
                    values.append(inputs[int(value)] if operation == "input" else np.array(value))
            yield some, values

    def _leaf(self, formula: Formula, expr: C.Expr) -> int:
        """Write a component of a Function, of the geometry, or of a function unknown to us."""
        cells = self.region.cells
        degree = degree_by_direction(expr, cells)
        is_normal = isinstance(expr, C.Indexed) and isinstance(expr.ufl_operands[0], C.FacetNormal)
        if degree is None and is_normal and isinstance(self.region, Boundary):
            # Times the density of the area, the normal of a curved facet is a polynomial.
            degree = (cells.dim - 1) * cells.geometry.degree
            normal = [self._input(formula, (axis,), degree) for axis in range(cells.dim)]
            squares = [formula.add("power", step, formula.number(2)) for step in normal]
            length = formula.add("sqrt", formula.sum(squares))
            return formula.add("division", normal[int(expr.ufl_operands[1][0])], length)
        self._sampled.append(expr)
        return self._input(formula, len(self._sampled) - 1, degree)

    def _input(
        self, formula: Formula, source: int | np.ndarray | tuple[int], degree: int | None
    ) -> int:
        """`source` is a place in `_sampled`, the counts of a piece, or (axis,) of the normal."""
        self._inputs.append((source, degree))
        return formula.add("input", value=len(self._inputs) - 1)

    def _inputs_at(self, items: np.ndarray, points: np.ndarray | None) -> list[np.ndarray]:
        """Each input at points (items, q, dim), or else at the nodes: (q or 1, items)."""
        distinct, where = np.unique(items, return_inverse=True)
        sampled = self._sample(distinct) if self._sample else np.zeros(0)
        if points is not None:
            basis = self.lattice.values(points.reshape(-1, points.shape[2]))
            basis = basis.reshape(*points.shape[:2], -1)
        inputs = []
        for source, degree in self._inputs:
            if isinstance(source, np.ndarray):
                nodal = source[None, items].astype(float)
            elif isinstance(source, tuple) and self._normals:
                nodal = self._normals(distinct)[source][:, where]
            else:
                nodal = sampled[source][: 1 if degree == 0 else None, where]
            if points is not None and degree != 0:
                nodal = nodal[:1] + np.einsum("pqn,np->qp", basis, nodal - nodal[:1])
            inputs.append(nodal)
        return inputs

    def _degree(self, step: Step) -> int | None:
        if step.operation == "input":
            return self._inputs[int(step.value)][1]
        if step.operation in ("less", "equal", "and", "or", "not"):
            return 0
        given = [self.degrees[k] for k in step.operands]
        degrees = [degree for degree in given if degree is not None]
        if degrees != given:
            return None
        if not any(degrees) or step.operation in ("sum", "conditional", "abs", "min", "max"):
            return max(degrees, default=0)
        if step.operation == "product" or (step.operation == "division" and degrees[1] == 0):
            return sum(degrees)
        if step.operation == "power" and self.steps[step.operands[1]].operation == "number":
            exponent = self.steps[step.operands[1]].value
            return int(exponent) * degrees[0] if exponent >= 0 and exponent.is_integer() else None
        return None

    def _range(
        self, step: Step, degree: int | None, operands: list[Range], inputs: list[np.ndarray]
    ) -> Range:
        """The range of one step, from those of its operands."""
        if step.operation == "number":
            value = np.array([step.value])
            return Range(value, value, 0, value[None])
        if step.operation == "input":
            nodal, unbounded = inputs[int(step.value)], np.array([np.inf])
            if degree == 0:
                return Range(nodal[0], nodal[0], 0, nodal)
            anything = Range(-unbounded, unbounded)
            return anything if degree is None else self._tightened(anything, nodal, [])

        if step.operation in ("less", "equal"):
            return _compared(step.operation, *operands)
        lower, upper = intervals.evaluate(step.operation, *(x.interval for x in operands))
        if step.operation == "atan2":
            lower, upper = self._angle_of_polynomials(lower, upper, *operands)
        is_constant = lower == upper
        events = _events(step.operation, operands)
        result = Range(lower, upper, np.where(is_constant, events & TIE, events))
        if degree is None or degree > self.lattice.degree:
            return result
        if degree == 0:
            return replace(result, nodal=np.where(is_constant, lower, np.nan)[None])
        nodal = np.where(is_constant, lower, _nodal_values(step.operation, operands))
        return self._tightened(result, nodal, operands if step.operation == "sum" else [])

    def _tightened(self, known: Range, nodal: np.ndarray, terms: list[Range]) -> Range:
        """The range within the Bernstein bounds too. `terms` may have cancelled in `nodal`."""
        matrix = bernstein_matrix(self.lattice)
        nodal = np.broadcast_to(nodal, (len(matrix), nodal.shape[1]))
        coefficients = matrix @ nodal
        size = np.abs(nodal).max(axis=0) + sum(intervals.magnitude(x.interval) for x in terms)
        rounding = BERNSTEIN_ROUNDING * np.abs(matrix).sum(axis=1).max() * size
        lower = np.fmax(known.lower, coefficients.min(axis=0) - rounding)
        upper = np.fmin(known.upper, coefficients.max(axis=0) + rounding)
        return Range(lower, upper, known.events, nodal)

    def _angle_of_polynomials(
        self, lower: np.ndarray, upper: np.ndarray, y: Range, x: Range
    ) -> intervals.Interval:
        """The point (x, y) stays in the convex hull of its Bernstein coefficients."""
        if y.nodal is None or x.nodal is None:
            return lower, upper
        matrix = bernstein_matrix(self.lattice)
        angles = np.arctan2(*(matrix @ (np.ones((len(matrix), 1)) * z) for z in (y.nodal, x.nodal)))
        least, most = angles.min(axis=0), angles.max(axis=0)
        is_narrow = most - least < np.pi
        return np.where(is_narrow, least, lower), np.where(is_narrow, most, upper)


def _compared(operation: str, difference: Range, left: Range, right: Range) -> Range:
    """The truth of a comparison. Sides that differ only by rounding are taken as equal."""
    size = intervals.magnitude(left.interval) + intervals.magnitude(right.interval)
    lower, upper = difference.interval
    is_tie = (lower < upper) & (lower <= 0) & (upper >= 0) & (upper - lower < EQUAL_SIDES * size)
    truth = intervals.evaluate(operation, (np.where(is_tie, 0, lower), np.where(is_tie, 0, upper)))
    return Range(*truth, TIE * is_tie | difference.events & TIE)


def _branch(operation: str, operands: list[Range]) -> tuple[np.ndarray, np.ndarray]:
    """Where a switch surely takes its first branch, and where its second."""
    first = operands[0]
    if operation == "conditional":
        return first.lower == 1, first.upper == 0
    if operation == "abs":
        return first.lower >= 0, first.upper <= 0
    second = operands[1]
    above, below = first.lower >= second.upper, first.upper <= second.lower
    return (above, below) if operation == "max" else (below, above)


def _events(operation: str, operands: list[Range]) -> np.ndarray:
    """Those of the operands that matter, and that of the step itself."""
    inherited = reduce(np.bitwise_or, (x.events for x in operands), np.zeros(1, int))
    if operation not in ("conditional", "abs", "min", "max"):
        return inherited
    first, second = _branch(operation, operands)
    if operation != "conditional":
        return inherited | KINK * ~(first | second)
    truth, yes, no = operands
    chosen = np.where(first, yes.events, np.where(second, no.events, inherited | JUMP))
    return chosen | truth.events & TIE


def _nodal_values(operation: str, operands: list[Range]) -> np.ndarray:
    """The values at the lattice's nodes of an operation that gives a polynomial."""
    values = [np.full((1, 1), np.nan) if x.nodal is None else x.nodal for x in operands]
    arithmetic = {"sum": np.add, "product": np.multiply, "division": np.divide, "power": np.power}
    if operation in arithmetic:
        return arithmetic[operation](*values)
    first, second = _branch(operation, operands)
    yes, no = (values[0], -values[0]) if operation == "abs" else values[-2:]
    return np.where(first, yes, np.where(second, no, np.nan))
