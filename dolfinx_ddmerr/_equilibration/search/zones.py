"""Chooses the zones that are worth an exact solve, and their degrees (theory, section 5).

Conjugate gradients on affine cells cannot undo a sliver, do not see a curved cell's true shape, and
leave the loads and the springs as they are. Each cell gets a *doubt*: the part of its squared
error that may be due to one of those. Nothing here can make the bound false.
"""

import logging

import numpy as np

from ..._forms.stiffness_model import StiffnessModel
from ..._mesh.cells import Cells
from ..._tools.batched import chunks, sum_by
from ..._tools.parallel import maximum, on_any, total
from ..local_problems.lifting import traction_degree
from ..local_problems.mismatch import mismatch, spring_mismatch
from ..local_problems.stress import RecoveredStress
from .energy import excess_energy, sliver_weights
from .exact_solve import solve_exactly

_log = logging.getLogger("dolfinx_ddmerr")

_WORTHWHILE = 0.08  # the share of the squared error that must be in doubt for a solve
_SPARED = 0.02  # the share of it that the cells outside the zone may keep in doubt
_GAIN = 0.03  # a round that gains less than this share of it is the last
_UNFINISHED = 0.7  # after a round for the loads that leaves less than this share, another follows
_MOST_ROUNDS = 6
_AT_SINGULARITIES = {2: 2, 3: 1}  # by dimension, the degrees that the outstanding cells gain

_STRETCHED = 3  # the aspect from which a cell carries a load by bending
_BENDING = 0.2  # about the energy norm of the stress that carries a unit load on the reference cell
_STIFF = 8  # the springs of a cell over its own stiffness, from which they shape the solution
_OUTSTANDING = 10  # times the mean squared error: an awkward cell above this stays in doubt
_STRONGLY_CURVED = 0.5  # the share of det J at the centre below which a cell is awkward

_HIGHEST = {2: 8, 3: 5}  # by dimension, the degree of a zone
_LAYERS_FOR_LOADS = 3  # of cells round those in doubt: the search has spread their false tractions

# What one round may cost: numbers in its cells' matrices, and by dimension, unknowns on facets.
_MOST_NUMBERS = 8e7
_MOST_UNKNOWNS = {2: 2e6, 3: 2.5e5}
# And operations on those matrices: a fixed part, and one for each dof of the problem. They are
# allowed so many times over if nearly all of the error is in doubt.
_OPERATIONS, _OPERATIONS_PER_DOF, _IF_SEVERE = 4e10, 2e6, 10
_CURVED_COST = 10  # of a curved cell's matrix, over that of an affine one
_CLASSES = 128


def improve_zones(stress: RecoveredStress, is_stalled: bool) -> RecoveredStress:
    """Solve exactly where the error is in doubt, with a rising degree, while that pays. Collective.

    `is_stalled` says that conjugate gradients did not come to an end, which puts all in doubt.
    """
    model, cells = stress.model, stress.model.cells
    comm, lowest = cells.comm, traction_degree(cells.element)
    is_stiff, is_thin = _has_stiff_springs(model), cells.aspect > _STRETCHED
    has_causes = (
        is_stalled or stress.oscillation.any() or (is_stiff | is_thin | cells.is_curved).any()
    )
    if not on_any(comm, has_causes):
        return stress
    search = _Rounds(stress)
    of_shape = search.squares if is_stalled else _doubt_of_shape(stress, search.plain)
    of_loads = np.maximum(
        search.squares * is_stiff, _doubt_of_bending(stress, is_thin, search.squares)
    )
    for _ in range(_MOST_ROUNDS):
        error = search.error
        of_loads = np.maximum(of_loads, search.squares - search.plain)
        for_loads = total(comm, of_loads) > _WORTHWHILE * error
        degree = max(search.degree + 1, lowest + for_loads)
        zone = search.solve(degree, np.maximum(of_shape, of_loads), for_loads)
        if zone is None or (search.error > (1 - _GAIN) * error and degree > lowest):
            break
        of_shape = search.squares * (is_awkward(model) & search.outstanding())
        of_loads = search.squares * zone * (for_loads and search.error < _UNFINISHED * error)
    if not cells.affine:  # the search one degree higher, which follows, is weak on curved cells
        degree = max(search.degree, lowest + _AT_SINGULARITIES[cells.dim])
        search.solve(degree, search.squares * search.outstanding(), for_loads=False)
    return search.stress


class _Rounds:
    """The best stress so far, with about the squared error of each cell. All is collective."""

    def __init__(self, stress: RecoveredStress):
        self.stress, self._comm = stress, stress.model.cells.comm
        self.squares, self.plain = _errors(stress, None)  # with the oscillation, and without
        self.degree = 0  # of the last solve

    @property
    def error(self) -> float:
        """The sum of the squares."""
        return total(self._comm, self.squares)

    def outstanding(self) -> np.ndarray:
        """(cells,): whether its error is far above the mean."""
        return self.squares > _OUTSTANDING * self.error / total(self._comm, len(self.squares))

    def solve(self, degree: int, doubt: np.ndarray, for_loads: bool) -> np.ndarray | None:
        """Solve round the cells in doubt if that is worthwhile, and return the zone's mask."""
        is_worthwhile = total(self._comm, doubt) > _WORTHWHILE * self.error
        if not is_worthwhile or degree > _HIGHEST[self.stress.model.cells.dim]:
            return None
        zone = _choose(self.stress, degree, doubt, self.squares, for_loads)
        if not on_any(self._comm, zone.any()):
            return None
        if (better := solve_exactly(self.stress, np.flatnonzero(zone), degree)) is None:
            return None
        before, (squares, plain) = self.error, _errors(better, zone)
        if total(self._comm, (self.squares - squares)[zone]) > 0:
            self.stress = better
            self.squares, self.plain = np.where(zone, [squares, plain], [self.squares, self.plain])
        self.degree = degree
        figures = total(self._comm, zone), degree, before**0.5, self.error**0.5
        if self._comm.rank == 0:
            _log.debug("exact solve in %d cells at degree %d: bound from %.4g to %.4g", *figures)
        return zone


def is_awkward(model: StiffnessModel) -> np.ndarray:
    """(cells,): whether it is a sliver, or so curved that it is nothing like an affine cell. Collective."""
    return (sliver_weights(model) < 1) | (model.cells.least_volume < _STRONGLY_CURVED)


def is_solvable_whole(stress: RecoveredStress) -> bool:
    """Whether the whole mesh could be one zone. Collective."""
    cells = stress.model.cells
    return _is_affordable(stress, traction_degree(cells.element), np.ones(cells.count, bool), 1.0)


def _errors(stress: RecoveredStress, chosen: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """About the squared error of each cell of a mask, with the oscillation and without. Collective."""
    pairs = [(stress, stress.u)]
    parts = np.array(
        [mismatch(pairs, chosen, roughly=True).products[0, 0], spring_mismatch(pairs)[0, 0]]
    )
    return ((np.sqrt(np.maximum(parts, 0)) + stress.oscillation) ** 2).sum(axis=0), parts.sum(
        axis=0
    )


def _doubt_of_shape(stress: RecoveredStress, squares: np.ndarray) -> np.ndarray:
    """All the error of a cell that is far thinner than most, and what the search missed on a curved one."""
    model, cells = stress.model, stress.model.cells
    mean = total(cells.comm, squares) / total(cells.comm, cells.count)
    is_outlier = (cells.aspect > _STRETCHED) & (squares > _OUTSTANDING * mean)
    doubt = squares * (is_outlier | (sliver_weights(model) < 1))
    curved = np.flatnonzero(cells.is_curved)
    degree = int(stress.degrees.max(initial=1))
    for some in chunks(len(curved), model.kinematics.size * stress.basis(degree).size // 2):
        own = curved[some]
        doubt[own] = np.maximum(doubt[own], squares[own] - excess_energy(stress, own, degree)[0])
    return doubt


def _doubt_of_bending(
    stress: RecoveredStress, is_thin: np.ndarray, squares: np.ndarray
) -> np.ndarray:
    """What thin cells may owe to loads of a higher degree than their tractions carry. Collective."""
    model, loads = stress.model, stress.forces.loads
    if not on_any(model.cells.comm, is_thin.any()):
        return np.zeros(len(squares))
    load, cell_of = loads.polynomial, model.discretization.boundary.cell_of
    higher = load.element.polynomial_degrees(load.degree) >= traction_degree(load.element)
    norms = (model.pull(load.coefficients[:, higher], slice(None)) ** 2).sum(axis=(0, 1))
    norms += sum_by(
        cell_of, (model.pull(loads.beyond.coefficients, cell_of) ** 2).sum(axis=(0, 1)), len(norms)
    )
    if not on_any(model.cells.comm, norms.any()):
        return norms
    return np.minimum(is_thin * norms * (_BENDING * model.law.softness) ** 2, squares)


def _has_stiff_springs(model: StiffnessModel) -> np.ndarray:
    """(cells,): whether its springs are stiffer than the cell itself. Collective."""
    if not model.has_springs:
        return np.zeros(model.cells.count, bool)
    shape = model.cells.components, *model.cells.nodes.shape
    stiffness = np.zeros(model.cells.count)
    for component, unit in enumerate(np.eye(shape[0])):
        stiffness += model.spring_forces(np.broadcast_to(unit[:, None, None], shape))[
            component
        ].sum(axis=0)
    return (
        stiffness
        > _STIFF * shape[0] * model.side_stiffness.min(axis=0) * model.cells.element.degree**2
    )


def _is_affordable(
    stress: RecoveredStress, degree: int, chosen: np.ndarray, severity: float
) -> bool:
    """Whether a zone is worth its cost, if a share `severity` of the error is in doubt. Collective."""
    model, cells = stress.model, stress.model.cells
    tractions = (
        cells.components
        * len(cells.element.facet_nodes)
        * len(cells.element.facet.polynomial_degrees(degree))
    )
    unknowns, rows = 1.5 * tractions, model.kinematics.size * stress.basis(degree).size
    count, curved = total(cells.comm, chosen), total(cells.comm, chosen & cells.is_curved)
    operations = (count + _CURVED_COST * curved) * (3 * rows + 6 * unknowns) * unknowns**2
    dofs = cells.V.dofmap.index_map.size_global * cells.components
    allowed = (_OPERATIONS + _OPERATIONS_PER_DOF * dofs) * (1 + (_IF_SEVERE - 1) * severity**2)
    return (
        operations <= allowed
        and count * unknowns**2 <= _MOST_NUMBERS
        and count * tractions / 2 <= _MOST_UNKNOWNS[cells.dim]
    )


def _choose(
    stress: RecoveredStress, degree: int, doubt: np.ndarray, squares: np.ndarray, for_loads: bool
) -> np.ndarray:
    """The mask of the cells most in doubt and of those round them, as far as we can afford. Collective."""
    cells = stress.model.cells
    error, in_doubt = total(cells.comm, squares), total(cells.comm, doubt)
    # Sort the cells into classes that halve the doubt, and see how many classes hold enough of it.
    with np.errstate(divide="ignore"):
        classes = np.minimum(
            -np.log2(doubt / maximum(cells.comm, doubt.max(initial=0))), _CLASSES
        ).astype(int)
    sums = cells.comm.allreduce(sum_by(classes, doubt, _CLASSES + 1)[:-1])
    spared = _SPARED * min(error, 10 * total(cells.comm, np.maximum(squares - doubt, 0)))
    for count in range(np.count_nonzero(sums[::-1].cumsum() > spared), 0, -1):
        if not sums[count - 1]:
            continue
        zone = _grown(cells, classes < count)
        candidates = [zone]
        if for_loads:  # a load on thin cells must be carried through them all, or else by bending
            for _ in range(_LAYERS_FOR_LOADS - 1):
                zone = _grown(cells, zone)
            candidates = [zone | (cells.aspect > _STRETCHED), zone, *candidates]
        for chosen in candidates:
            if _is_affordable(stress, degree, chosen, in_doubt / error):
                return chosen
    return np.zeros(cells.count, bool)


def _grown(cells: Cells, chosen: np.ndarray) -> np.ndarray:
    """A mask of cells, with those that share a node with them. Collective."""
    is_touched = cells.assemble(np.broadcast_to(1.0 * chosen, cells.nodes.shape)) > 0
    return is_touched[cells.nodes].any(axis=0)
