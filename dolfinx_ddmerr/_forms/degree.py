"""How an expression varies inside a cell.

UFL's own estimate is a guess: it takes a conditional for a constant and a sine for a parabola.
Here a degree is either a proof that the expression is a polynomial, or `None`.
"""

import math

import basix
import numpy as np
import ufl
from ufl import classes as C
from ufl.corealg.traversal import unique_post_traversal

from .._mesh.cells import Cells

_LINEAR = (C.Sum, C.IndexSum, C.Indexed, C.ComponentTensor, C.ListTensor, C.Variable, C.Grad)
_HIGHEST = 10  # beyond this, it is cheaper to find a rule by trial


def polynomial_degree(expr: C.Expr, cells: Cells) -> int | None:
    """A bound on the total degree in the reference coordinates, or `None`."""
    degrees: dict[C.Expr, int | None] = {}
    for node in unique_post_traversal(expr):
        parts = [degrees[operand] for operand in node.ufl_operands]
        known = [part for part in parts if part is not None]
        degree = _degree(node, known, cells) if known == parts else None
        degrees[node] = None if degree is None or degree > _HIGHEST else degree
    return degrees[expr]


def _degree(node: C.Expr, parts: list[int], cells: Cells) -> int | None:
    match node:
        case C.Coefficient():
            return _element_degree(node.ufl_element(), cells)
        case C.SpatialCoordinate():
            return 1 if cells.affine else cells.geometry.total_degree
        case C.CellCoordinate():
            return 1
        case C.GeometricQuantity():
            return 0 if cells.affine else None
        case _ if not any(parts):
            return 0
        case C.Grad() if not cells.affine:
            return None
        case _ if isinstance(node, _LINEAR):
            return max(parts)
        case C.Product():
            return sum(parts)
        case C.Division() if parts[1] == 0:
            return parts[0]
        case C.Conditional() if parts[0] == 0:
            return max(parts)
        case C.Power() if isinstance(exponent := node.ufl_operands[1], C.RealValue):
            power = float(exponent)
            return int(power) * parts[0] if power >= 0 and power.is_integer() else None
    return None


def _element_degree(element: ufl.AbstractFiniteElement, cells: Cells) -> int | None:
    mapped = not (cells.affine or element.pullback == ufl.identity_pullback)
    if mapped or element.polyset_type != basix.PolysetType.standard:
        return None
    return element.embedded_superdegree * (1 if cells.element.is_simplex else cells.dim)


def is_uniform(expr: C.Expr) -> bool:
    """Whether the expression has the same value everywhere."""
    varying = (C.Coefficient, C.GeometricQuantity)
    return not any(isinstance(node, varying) for node in unique_post_traversal(expr))


def multiplied_out(expr: C.Expr) -> C.Expr:
    """The expression with small whole powers as products, which C evaluates far faster."""
    new: dict[C.Expr, C.Expr] = {}
    for node in unique_post_traversal(expr):
        operands = [new[operand] for operand in node.ufl_operands]
        if (
            isinstance(node, C.Power)
            and isinstance(operands[1], C.IntValue)
            and 1 < int(operands[1]) < 9
        ):
            new[node] = math.prod([operands[0]] * int(operands[1]))
        elif any(x is not y for x, y in zip(operands, node.ufl_operands, strict=True)):
            new[node] = node._ufl_expr_reconstruct_(*operands)
        else:
            new[node] = node
    return new[expr]


def conditions(expr: C.Expr) -> list[C.Condition]:
    """Those of the conditionals in the expression."""
    nodes = unique_post_traversal(expr)
    return [node.ufl_operands[0] for node in nodes if isinstance(node, C.Conditional)]


def comparisons(condition: C.Condition) -> list[C.Condition]:
    """The comparisons that a condition joins."""
    if isinstance(condition, C.AndCondition | C.OrCondition | C.NotCondition):
        return [x for part in condition.ufl_operands for x in comparisons(part)]
    return [condition]


def truth(condition: C.Condition, known: dict[C.Condition, np.ndarray]) -> np.ndarray:
    """1 where it holds in a whole cell, -1 where it fails there, and 0 where it may do either."""
    if condition in known:
        return known[condition]
    parts = [truth(part, known) for part in condition.ufl_operands]
    if isinstance(condition, C.NotCondition):
        return -parts[0]
    return np.minimum(*parts) if isinstance(condition, C.AndCondition) else np.maximum(*parts)
