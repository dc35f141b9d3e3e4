"""A basis of the tractions on each facet: the rigid resultants, then the self-balanced modes.

It is one table on the regular reference facet, carried to each facet by its tangents and normal.
An affine map keeps a mode self-balanced, and maps wrenches linearly. So a facet stores a few small
matrices, and its functions are applied without being formed.
"""

from functools import cache

import numpy as np
from scipy import linalg

from .._batched import apply, chunks, cofactors, product, transposed
from .._model.cells import Selection
from .._model.kinematics import Kinematics
from .._model.shape import Shape
from .lifting import facet_mass
from .skeleton import Skeleton

_FLAT = 1e-7  # a singular value below this is the rounding of the coordinates


class FacetBasis:
    """Function k < motions has the k-th unit wrench about the facet's centre as its resultant.

    On *special* facets the functions are combinations of these plain ones. Such a facet is either
    not affine, or its traction is given in some components. Its functions leave those alone, and so
    carry only the wrenches that do no work in its `slack` motions.
    """

    def __init__(self, skeleton: Skeleton):
        """Collective."""
        self._skeleton, self._kinematics = skeleton, skeleton.structure.kinematics
        m, dim, count = self._kinematics.components, skeleton.shape.dim, skeleton.facets.count
        self._table, self._fit = _reference(skeleton.shape, self._kinematics)
        self.size = len(self._table)
        self.centres = np.empty((dim, count))
        self._axes = np.empty((dim, dim, count))  # as rows
        self._inverse = np.empty((dim, dim, count))
        rotations = len(self._kinematics.rotations)
        self._turning = np.empty((rotations, rotations, count))  # the inverse, acting on moments
        for some in chunks(count, m * skeleton.width):
            self._measure(some)

        rim, free = skeleton.restricted()
        self.closed = rim[~free.any(axis=0)]  # the facets on which all is given
        self.special, self._combinations, self.slack = self._special(rim, free)
        self._place = np.full(count, -1, np.int32)
        self._place[self.special] = np.arange(len(self.special))

    def analyse(self, field: np.ndarray, out: np.ndarray) -> None:
        """Set (functions, facets) to the work of a facet field with each function."""
        m, motions = self._kinematics.components, self._kinematics.motions
        field = field.reshape(m, self._skeleton.width, out.shape[1])
        table = self._table.reshape(self.size, -1)
        for some in chunks(out.shape[1], self.size):
            values = field[..., some]
            if self._kinematics.elastic:
                values = product(self._axes[..., some], values)
            out[:, some] = work = table @ values.reshape(self.size, -1)
            if self._kinematics.elastic:
                self._to_physical(work[:motions, None], some, out[:motions, None, some])
        out[:, self.special] = apply(self._combinations, out[:, self.special])

    def synthesise(self, amplitudes: np.ndarray) -> None:
        """The transpose of `analyse`, in place: the array then holds a facet field."""
        m, motions = self._kinematics.components, self._kinematics.motions
        out = amplitudes.reshape(m, self._skeleton.width, amplitudes.shape[1])
        table = self._table.reshape(self.size, -1)
        amplitudes[:, self.special] = apply(
            transposed(self._combinations), amplitudes[:, self.special]
        )
        for some in chunks(out.shape[2], self.size):
            own = amplitudes[:, some]
            if not self._kinematics.elastic:
                out[..., some] = (table.T @ own).reshape(*out.shape[:2], -1)
                continue
            own[:m] = apply(transposed(self._inverse[..., some]), own[:m])
            own[m:motions] = apply(transposed(self._turning[..., some]), own[m:motions])
            values = (table.T @ own).reshape(*out.shape[:2], -1)
            product(transposed(self._axes[..., some]), values, out[..., some])

    def functions(self, facets: np.ndarray, slots: np.ndarray, pull: np.ndarray) -> np.ndarray:
        """The functions, formed: (functions, components * nodes, facets).

        Args:
            facets: Which.
            slots: (nodes, facets), the order in which the nodes are wanted.
            pull: (components, components, facets), to apply to the forces in elasticity.
        """
        functions, place = self._plain(facets, slots, pull), self._place.take(facets)
        if (special := np.flatnonzero(place >= 0)).size:
            functions[..., special] = product(
                self._combinations[..., place[special]], functions[..., special]
            )
        return functions

    def _plain(self, facets: np.ndarray, slots: np.ndarray, pull: np.ndarray | None) -> np.ndarray:
        functions = self._table.take(slots, axis=2)
        if self._kinematics.elastic:
            axes = transposed(self._axes.take(facets, axis=2))
            axes = axes if pull is None else product(pull, axes)
            mapped = np.empty(functions.shape)
            product(axes[:, :, None], transposed(functions), transposed(mapped))
            motions, shape = self._kinematics.motions, (self.size, self.size, len(facets))
            functions = mapped.reshape(shape)
            self._to_physical(functions[:motions].copy(), facets, functions[:motions])
        return functions.reshape(self.size, self.size, len(facets))

    def _to_physical(self, twists: np.ndarray, facets: Selection, out: np.ndarray) -> None:
        """From the facet's axes, for (motions, j, facets)."""
        m = self._kinematics.components
        product(_pick(self._inverse, facets), twists[:m], out[:m])
        product(_pick(self._turning, facets), twists[m:], out[m:])

    def _measure(self, facets: slice) -> None:
        x = self._skeleton.points(facets)
        axes = (self._fit @ (x - x[:, :1])).swapaxes(0, 1)  # the last one is the centre, so far
        self.centres[:, facets] = x[:, 0] + axes[-1]
        normal = cofactors(axes)[0][-1]
        # Facets that only ghost cells have are all zeros, and get no moves.
        length = np.sqrt((normal**2).sum(axis=0)) ** ((len(axes) - 2) / (len(axes) - 1))
        axes[-1] = normal / np.where(length > 0, length, 1)
        cofactor, determinant = cofactors(axes)
        self._axes[..., facets] = axes
        self._inverse[..., facets] = B = transposed(cofactor) / np.where(
            determinant, determinant, 1
        )
        for k, (i, j) in enumerate(self._kinematics.rotations):
            for n, (a, b) in enumerate(self._kinematics.rotations):
                self._turning[k, n, facets] = B[i, a] * B[j, b] - B[i, b] * B[j, a]

    def _special(self, rim: np.ndarray, free: np.ndarray) -> tuple[np.ndarray, ...]:
        """The facets, their functions in the plain ones, and their slack motions as columns."""
        skeleton, kinematics = self._skeleton, self._kinematics
        everywhere = np.ones((len(free), skeleton.facets.count), bool)
        everywhere[:, rim] = free
        plain = everywhere.all(axis=0) & (skeleton.structure.cells.affine or not kinematics.elastic)
        special = np.flatnonzero(everywhere.any(axis=0) & ~plain & self._axes.any(axis=(0, 1)))
        slots = np.arange(skeleton.width)[:, None].repeat(len(special), axis=1)
        functions = self._plain(special, slots, None).T  # the batch comes first, for LAPACK
        x = skeleton.points(special) - self.centres[:, None, special]
        sizes = np.abs(x).max(axis=(0, 1))
        scale = np.ones((len(special), 1, self.size))
        scale[..., kinematics.components : kinematics.motions] = sizes[:, None, None]
        scale[..., kinematics.motions :] = 1 / sizes[:, None, None] if kinematics.elastic else 1
        rigid = kinematics.rigid_motions(x / sizes).reshape(
            kinematics.motions, self.size, len(special)
        )
        given = ~everywhere[:, special].repeat(skeleton.width, axis=0).T
        combinations, slack = _combinations(functions * scale, rigid.T, given)
        combinations *= scale.swapaxes(1, 2) / scale
        slack /= scale.swapaxes(1, 2)[:, : kinematics.motions]
        return special, np.ascontiguousarray(combinations.T), slack.transpose(1, 2, 0)


def _pick(values: np.ndarray, facets: Selection) -> np.ndarray:
    return values[..., facets] if isinstance(facets, slice) else values.take(facets, axis=-1)


@cache
def _reference(shape: Shape, kinematics: Kinematics) -> tuple[np.ndarray, np.ndarray]:
    """The table (functions, components, nodes), and what fits tangents and a centre to nodes.

    A wrench is carried by the traction of least L2 norm.
    """
    x = shape.facet.element.points @ shape.facet.frame.T
    x = x - x.mean(axis=0)
    rigid = kinematics.rigid_motions(np.pad(x.T, ((0, 1), (0, 0))))
    weighted = (rigid @ facet_mass(shape)).reshape(len(rigid), -1)
    flat = rigid.reshape(weighted.shape)
    table = np.vstack([np.linalg.solve(flat @ weighted.T, weighted), linalg.null_space(flat).T])
    return table.reshape(-1, *rigid.shape[1:]), np.linalg.pinv(np.c_[x, np.ones(len(x))])


def _combinations(
    functions: np.ndarray, rigid: np.ndarray, given: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The functions nearest to the plain ones that are zero where given, and have true resultants.

    The batch comes first, functions and motions are columns, and all entries are about 1.
    """
    motions, free = rigid.shape[2], ~given[..., None]
    left, values, right = np.linalg.svd(rigid * free, full_matrices=False)
    carried = (values > _FLAT * values[:, :1])[:, None]
    left = left * carried
    balanced = free * np.eye(functions.shape[1]) - left @ left.swapaxes(1, 2)  # a projector
    wanted = balanced @ functions
    wanted[..., :motions] += left / np.where(carried, values[:, None], 1) @ right
    # Where some modes are lost, a basis of the rest. No other rank has such a facet, and so none
    # could choose another basis.
    limited = given.any(axis=1)
    vectors, sizes, _ = np.linalg.svd(wanted[limited, :, motions:], full_matrices=False)
    wanted[limited, :, motions:] = vectors * (sizes > 1e-3)[:, None]
    return np.linalg.solve(functions, wanted), right.swapaxes(1, 2) * ~carried
