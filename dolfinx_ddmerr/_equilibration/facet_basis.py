"""A basis of the tractions on each facet: the rigid resultants, then the self-balanced modes."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import linalg

from .._batched import chunks, cofactors, inverse_factor, product, transposed
from .._model.kinematics import Kinematics
from .._model.shape import Shape
from .lifting import facet_mass
from .skeleton import Skeleton

_FLAT = 1e-7  # a singular value below this is the rounding of the coordinates


@dataclass(frozen=True)
class FacetBasis:
    """Function k < motions has the k-th unit wrench about the centre as its resultant.

    Where the traction is given in some components, the functions leave those alone. They can then
    carry only the wrenches that do no work in the facet's `slack` motions.
    """

    functions: np.ndarray  # (functions, components * nodes of a facet, facets)
    centres: np.ndarray  # (dim, facets)
    closed: np.ndarray  # facets on which all is given
    partial: np.ndarray  # facets on which some components are
    slack: np.ndarray  # (motions, motions, partial): as columns, padded with zeros
    sizes: np.ndarray  # (partial,)


def facet_basis(skeleton: Skeleton) -> FacetBasis:
    """Collective."""
    cells, kinematics = skeleton.structure.cells, skeleton.structure.kinematics
    mass, count = facet_mass(skeleton.shape), skeleton.facets.count
    size = cells.components * skeleton.width
    functions, centres = np.empty((size, size, count)), np.empty((cells.dim, count))
    for some in chunks(count, size * size // 2):
        x = skeleton.points(some)
        centres[:, some] = centre = x.mean(axis=1)
        x -= centre[:, None]
        functions[..., some] = _all_free(skeleton.shape, kinematics, mass, x, cells.affine)

    rim, free = skeleton.restricted()
    closed = rim[~free.any(axis=0)]
    functions[..., closed] = 0
    mixed = free.any(axis=0) & ~free.all(axis=0)
    partial = rim[mixed]
    x = skeleton.points(partial) - centres[:, None, partial]
    sizes = np.abs(x).max(axis=(0, 1))
    functions[..., partial], slack = _partly_free(kinematics, mass, x / sizes, free[:, mixed])
    rotations = slice(cells.components, kinematics.motions)
    functions[rotations, :, partial] /= sizes
    slack[rotations] /= sizes
    return FacetBasis(functions, centres, closed, partial, slack, sizes)


def _all_free(
    shape: Shape, kinematics: Kinematics, mass: np.ndarray, x: np.ndarray, affine: bool
) -> np.ndarray:
    """A wrench is carried by the traction of least L2 norm. `x` is (dim, nodes, facets)."""
    count = x.shape[-1]
    rigid = kinematics.rigid_motions(x)
    weighted = (mass @ rigid).reshape(len(rigid), -1, count)
    rigid = rigid.reshape(weighted.shape)
    factor = inverse_factor(product(rigid, transposed(weighted)))
    wrenches = product(transposed(factor), product(factor, weighted))

    reference = _reference_modes(shape, kinematics)
    if kinematics.elastic:  # a self-balanced mode stays so under an affine map
        axes = np.zeros((shape.dim, shape.dim, count))
        axes[:-1] = transposed(x[:, 1 : shape.dim] - x[:, :1])
        axes[-1] = cofactors(axes)[0][-1]
        axes /= np.maximum(np.abs(axes[:-1]).max(axis=(0, 1)), 1e-300)
        modes = np.tensordot(reference, axes, (1, 0)).swapaxes(1, 2)
    else:
        modes = np.broadcast_to(reference[..., None], (*reference.shape, count))
    modes = modes.reshape(len(reference), -1, count)
    if not affine:
        modes = modes - product(product(modes, transposed(rigid)), wrenches)
    return np.concatenate([wrenches, modes])


@cache
def _reference_modes(shape: Shape, kinematics: Kinematics) -> np.ndarray:
    """(modes, components, nodes), on the facet's element laid in the first axes."""
    x = np.pad(shape.facet.element.points.T, ((0, 1), (0, 0)))
    rigid = kinematics.rigid_motions(x)
    return linalg.null_space(rigid.reshape(len(rigid), -1)).T.reshape(-1, *rigid.shape[1:])


def _partly_free(
    kinematics: Kinematics, mass: np.ndarray, x: np.ndarray, free: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The functions and the slack motions, where `free` is (components, facets) and `x` about 1."""
    root = np.kron(np.eye(len(free)), np.linalg.cholesky(mass))
    mask = free.repeat(len(mass), axis=0).T[..., None]  # the batch comes first here, for LAPACK
    rigid = kinematics.rigid_motions(x).reshape(kinematics.motions, len(root), x.shape[-1]).T
    left, values, right = np.linalg.svd(root.T @ (rigid * mask), full_matrices=False)
    carried = (values > _FLAT * values[:, :1])[:, None]
    left = left * carried
    wrenches = left / np.where(carried, values[:, None], 1) @ right
    weights, vectors = np.linalg.eigh(mask * np.eye(len(root)) - left @ left.swapaxes(1, 2))
    modes = (vectors * (weights > 0.5)[:, None])[..., kinematics.motions :]
    functions = mask * (root @ np.concatenate([wrenches, modes], axis=2))
    return functions.T, (right.swapaxes(1, 2) * ~carried).transpose(1, 2, 0)
