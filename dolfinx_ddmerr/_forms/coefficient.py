"""One datum of the problem (H, c, k, f, s0 or g), as a tensor that can be sampled."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import ufl
from ufl.core.expr import Expr

from .. import _tolerances as tolerances
from .._mesh.cells import Selection
from .._mesh.regions import Region, Sampler
from .._tools.batched import chunks, tabulated
from .._tools.errors import refuse_if
from .._tools.parallel import total
from .degree import comparisons, conditions, is_uniform, multiplied_out, polynomial_degree, truth


@dataclass(frozen=True)
class Piece:
    """What one integral contributes."""

    entries: dict[int, Expr]  # by flat index in the tensor
    counts: np.ndarray | None  # (items,): how often it covers each one. None: all, once
    asked: int = 0  # the degree of the user's own rule, which may know of a narrow feature


class Coefficient:
    """A tensor on a region: the sum of its pieces, and zero where there are none."""

    def __init__(self, name: str, region: Region, shape: tuple[int, ...], pieces: list[Piece]):
        self.name, self.region, self.shape, self._pieces = name, region, shape, pieces
        self._expressions = {x: None for piece in pieces for x in piece.entries.values()}.keys()
        degrees = [polynomial_degree(x, region.cells) for x in self._expressions]
        self.is_polynomial = None not in degrees
        self._degree = max((degree or 0 for degree in degrees), default=0)
        self._asked = 0 if self.is_polynomial else max(piece.asked for piece in pieces)
        self._samplers: dict[bytes, Sampler] = {}

    def __bool__(self) -> bool:
        return bool(self._pieces)

    @property
    def is_cellwise_constant(self) -> bool:
        return self.is_polynomial and self._degree == 0

    @property
    def degree(self) -> int:
        """The degree, or that of a polynomial which is as hard to integrate. Collective."""
        return self._degree if self.is_polynomial else self._resolution[0]

    @property
    def uncertainty(self) -> float:
        """The relative error of integrating it as such a polynomial. Collective."""
        return 0.0 if self.is_polynomial else self._resolution[1]

    def is_unresolved(self, tolerance: float) -> bool:
        """Whether that error is above a tolerance, and our finest rule was reached. Collective."""
        return self.uncertainty > max(tolerance, tolerances.RULES_AGREE)

    def at(self, points: np.ndarray) -> Sampler:
        """A function of the items that gives (*shape, q, items). Collective; the function is not.

        Either of the last two axes has length 1 if the values do not vary along it.
        """
        if self.is_cellwise_constant:
            points = self.region.element.vertices.mean(axis=0, keepdims=True)
        key = points.tobytes()
        if key not in self._samplers:
            self._samplers[key] = self._compile(points)
        return self._samplers[key]

    def scan(self, points: np.ndarray, test: Callable[[np.ndarray], object]) -> bool:
        """Whether the values on all items of all ranks pass a test. Collective."""
        sample = self.at(points)
        width = int(np.prod(self.shape)) * (1 if self.is_cellwise_constant else len(points))
        passed = True
        for items in chunks(self.region.count, width):
            values = sample(items)
            passed = bool(test(values))
            if not passed or values.shape[-1] < items.stop - items.start:  # uniform
                break
        return all(self.region.cells.comm.allgather(passed))

    @cached_property
    def probes(self) -> np.ndarray:
        """The reference points at which the hypotheses on the values are checked."""
        element = self.region.element
        return np.vstack(
            [element.near_vertices(), element.rule(max(2 * element.degree + 2, self._asked))[0]]
        )

    def check_finite(self) -> None:
        """A polynomial shows its NaN at any point that is not special. Collective."""
        points = (
            np.array([[0.1, 0.17, 0.29]])[:, : self.region.element.dim]
            if self.is_polynomial
            else self.probes
        )
        refuse_if(
            self.region.cells.comm,
            self and not self.scan(points, lambda values: np.isfinite(values).all()),
            f"The {self.name} has NaN or infinite values. Check the Constants and Functions in "
            "it, and any division by zero, as by 1 - 2 nu at nu = 0.5.",
        )

    @cached_property
    def jumps_inside_cells(self) -> bool:
        """Whether a conditional changes its branch inside a cell. Collective."""
        for piece in () if self.is_polynomial else self._pieces:
            for condition in {c: None for x in piece.entries.values() for c in conditions(x)}:
                parts = list(dict.fromkeys(comparisons(condition)))
                flags = {k: ufl.conditional(part, 1.0, -1.0) for k, part in enumerate(parts)}
                sampled = Coefficient(
                    self.name, self.region, (len(parts),), [Piece(flags, piece.counts)]
                )
                if not sampled.scan(self.probes, partial(_is_decided, condition, parts)):
                    return True
        return False

    def _compile(self, points: np.ndarray) -> Sampler:
        # The sampler is kept here, so it must not refer to self: a cycle would wait to be freed.
        pieces, shape, everything = self._pieces, self.shape, self.region.indices
        parts = [self._compile_piece(piece, points) for piece in pieces]

        def sample(items: Selection) -> np.ndarray:
            if len(parts) == 1 and pieces[0].counts is None:
                values = parts[0](items)
            else:
                indices = everything[items]
                values = np.zeros((np.prod(shape), len(points), len(indices)))
                for piece, part in zip(pieces, parts, strict=True):
                    if piece.counts is None:
                        values += part(items)
                    elif (inside := np.flatnonzero(counts := piece.counts[items])).size:
                        values[..., inside] += counts[inside] * part(indices[inside])
            return values.reshape(*shape, *values.shape[1:])

        return sample

    def _compile_piece(self, piece: Piece, points: np.ndarray) -> Sampler:
        """Each distinct expression is evaluated once: the 81 entries of Hooke's law are few."""
        distinct = list(dict.fromkeys(piece.entries.values()))
        size = int(np.prod(self.shape))
        where, source = list(piece.entries), [distinct.index(x) for x in piece.entries.values()]
        literals = [float(x) for x in distinct if isinstance(x, ufl.classes.RealValue)]
        evaluate: Sampler = (
            (lambda items: np.reshape(literals, (-1, 1, 1)))
            if len(literals) == len(distinct)
            else self.region.compile(multiplied_out(ufl.as_vector(distinct)), points)
        )

        def sample(items: Selection) -> np.ndarray:
            values = evaluate(items)
            if where == source == list(range(size)):
                return np.ascontiguousarray(values)
            tensor = np.zeros((size, *values.shape[1:]))
            tensor[where] = values[source]
            return tensor

        if self.region.count and all(map(is_uniform, distinct)):
            value = sample(slice(1))[:, :1]
            return lambda items: value
        return sample

    @cached_property
    def _resolution(self) -> tuple[int, float]:
        """Raise the degree of the rule until the moments and the norm settle. Collective."""
        element, comm = self.region.element, self.region.cells.comm
        steps = (2, 5, 8) if element.dim == 3 else (2, 5, 8, 13, 23)
        degree = first = max(element.degree + 1, self._asked // 2)
        coarse, gap = self._integrals(2 * degree), np.inf
        for finer in (first + step for step in steps):
            fine = self._integrals(2 * finer)
            gap = max(
                total(comm, np.abs(a - b)) / (total(comm, np.abs(a) + np.abs(b)) or 1)
                for a, b in zip(coarse, fine, strict=True)
            )
            if gap <= tolerances.RULES_AGREE:
                break
            degree, coarse = finer, fine
        return degree, gap

    def _integrals(self, degree: int) -> tuple[np.ndarray, np.ndarray]:
        """On each item, the moments against the element's basis, and the squared norm."""
        region, size = self.region, int(np.prod(self.shape))
        points, weights = region.element.rule(degree)
        sample, density, basis = (
            self.at(points),
            region.density(points),
            region.element.values(points),
        )
        moments, squares = (
            np.empty((size, region.element.size, region.count)),
            np.empty(region.count),
        )
        for items in chunks(region.count, size * len(points)):
            values = sample(items)
            values = values.reshape(size, *values.shape[-2:])
            weighted = values * (weights[:, None] * density(items))
            moments[..., items] = tabulated(basis.T, weighted)
            squares[items] = (weighted * values).sum(axis=(0, 1))
        return moments, squares


def _is_decided(condition: Expr, parts: list[Expr], values: np.ndarray) -> bool:
    """Whether a condition keeps one value on each item, from its comparisons (parts, q, items).

    A band between two comparisons may slip between the points, but then both of them switch.
    """
    known = dict(zip(parts, values.min(axis=1) + values.max(axis=1), strict=True))
    return bool((truth(condition, known) != 0)[values.any(axis=(0, 1))].all())
