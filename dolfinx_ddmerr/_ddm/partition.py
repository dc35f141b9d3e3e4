"""Cuts each rank's cells into facet-connected subdomains."""

from dataclasses import dataclass
from numbers import Integral

import numpy as np
from dolfinx import mesh

from .._mesh.cells import Cells
from .._mesh.facets import Facets
from .._tools import compatibility
from .._tools.batched import chunks
from .._tools.errors import together
from .._tools.parallel import offset

type Request = int | mesh.MeshTags | None

_DOFS_PER_SUBDOMAIN = {2: 1300, 3: 500}  # where the total time is least
_SAMPLE = 2000  # cells that are enough to place a cut
_NARROW = 12  # the cells that a cut would cross are counted in a band of 1 / _NARROW of the extent
_CLEARLY = 1.15  # a ratio of such counts that is not noise


@dataclass(frozen=True)
class Partition:
    labels: np.ndarray  # (owned cells,), in range(count)
    count: int  # on this rank

    def tags(self, cells: Cells) -> mesh.MeshTags:
        """The subdomains of the owned cells, numbered across the ranks. Collective."""
        values = (self.labels + offset(cells.comm, self.count)).astype(np.int32)
        return mesh.meshtags(cells.mesh, cells.dim, np.arange(cells.count, dtype=np.int32), values)


def partition(cells: Cells, facets: Facets, request: Request) -> Partition:
    """Collective."""
    if isinstance(request, mesh.MeshTags):
        with together(cells.comm):
            labels = _from_tags(cells, request)
    else:
        labels = _bisect(
            _centres(cells), cells.frame(slice(None)).volume[0], _share(cells, request)
        )
        labels = _merge_fragments(facets, labels, keep_large=request is None)
    count, pieces = facets.connected(labels)
    parts = np.zeros(count, labels.dtype)
    parts[pieces] = labels
    rank = np.argsort(np.argsort(parts, kind="stable"))  # keep the order of the user's tags
    return Partition(rank[pieces].astype(np.int32), count)


def _from_tags(cells: Cells, tags: mesh.MeshTags) -> np.ndarray:
    if not compatibility.tags_belong_to(tags, cells.mesh):
        raise ValueError("`subdomains` are tags of another mesh than that of the forms.")
    if tags.dim != cells.dim:
        raise ValueError(
            f"`subdomains` must tag cells, of dimension {cells.dim}, not entities of dimension "
            f"{tags.dim}."
        )
    owned = tags.indices < cells.count
    labels = np.full(cells.count, -1, np.int32)
    labels[tags.indices[owned]] = np.unique(tags.values[owned], return_inverse=True)[1]
    if (labels < 0).any():
        raise ValueError("`subdomains` leaves some cells untagged: every cell needs a tag.")
    return labels


def _share(cells: Cells, request: int | None) -> int:
    """This rank's number of subdomains: at least one, if it has cells. Collective."""
    if request is None:
        # A power of two: equal halves make cuts that line up, and that halves the iterations.
        dofs = cells.V.dofmap.index_map.size_local * cells.components
        return min(2 ** round(np.log2(max(dofs / _DOFS_PER_SUBDOMAIN[cells.dim], 1))), cells.count)
    if not isinstance(request, Integral) or isinstance(request, bool):
        raise TypeError(f"`subdomains` must be a count or cell MeshTags, not {request!r}.")
    sizes = np.array(cells.comm.allgather(cells.count))
    if not 1 <= request <= sizes.sum():
        raise ValueError(
            f"`subdomains` must be between 1 and the number of cells, {sizes.sum()}, not {request}."
        )
    shares = np.minimum(sizes, 1)
    spare, room = max(request - shares.sum(), 0), np.cumsum(sizes - shares)
    shares += np.diff(np.round(spare * room / max(room[-1], 1)).astype(int), prepend=0)
    return int(shares[cells.comm.rank])


def _centres(cells: Cells) -> np.ndarray:
    """Of the bounding boxes: on a structured mesh they tie, and so the cuts are flat."""
    centres = np.empty((cells.dim, cells.count))
    for some in chunks(cells.count, cells.dim * cells.geometry.size):
        x = cells.coordinates(some)
        centres[:, some] = x.min(axis=1) + x.max(axis=1)
    return centres


def _bisect(centres: np.ndarray, volumes: np.ndarray, count: int) -> np.ndarray:
    """Recursive bisection across the axes, into `count` parts of like size."""
    labels = np.zeros(centres.shape[1], np.int32)
    pending = [(np.arange(len(labels), dtype=np.int32), 0, count)]
    while pending:
        members, first, parts = pending.pop()
        if parts <= 1:
            labels[members] = first
            continue
        sample, lower = members[:: len(members) // _SAMPLE + 1], parts // 2
        axis, value = _cut(centres.take(sample, axis=1), volumes[sample], lower / parts)
        x = centres[axis].take(members)
        below = x < value
        size, wanted = np.count_nonzero(below), len(members) * lower // parts
        if not max(lower, wanted / 2) <= size <= len(members) - (parts - lower):
            below = np.argsort(np.argsort(x, kind="stable")) < wanted
        pending += [(members[below], first, lower), (members[~below], first + lower, parts - lower)]
    return labels


def _cut(centres: np.ndarray, volumes: np.ndarray, share: float) -> tuple[int, float]:
    """The axis and the place of a plane that has this share of the cells below it.

    It is across the longest side, unless another one crosses clearly fewer cells, as where the
    mesh is graded or has holes. Near ties must go the same way, for the cuts to line up.
    """
    place, extent = int(share * len(volumes)), np.ptp(centres, axis=1)
    values = np.partition(centres, place, axis=1)[:, place]
    with np.errstate(all="ignore"):
        near = np.exp(-((_NARROW * (centres - values[:, None]) / extent[:, None]) ** 2))
        crossed = np.nan_to_num(near @ volumes ** (1 / len(centres)) / extent, nan=np.inf)
    crossed[np.argmax(extent * (1 - 1e-9 * np.arange(len(extent))))] /= _CLEARLY
    axis = int(np.argmin(crossed))
    return axis, values[axis] - 1e-9 * extent[axis]


def _merge_fragments(facets: Facets, labels: np.ndarray, keep_large: bool) -> np.ndarray:
    """Give the stray pieces of each part to the neighbours that they share most facets with."""
    count, pieces = facets.connected(labels)
    sizes, parts = np.bincount(pieces, minlength=count), np.zeros(count, labels.dtype)
    parts[pieces] = labels
    by_size = np.argsort(-sizes, kind="stable")
    largest = by_size[np.unique(parts[by_size], return_index=True)[1]]
    kept = np.isin(np.arange(count), largest) | (keep_large & (4 * sizes > sizes[largest][parts]))
    target = np.where(kept, np.arange(count), -1)
    stray = np.flatnonzero(~kept[pieces])
    own, other = (
        np.tile(pieces[stray], len(facets.neighbour)),
        pieces[facets.neighbour[:, stray]].ravel(),
    )
    while (touching := (target[own] < 0) & (target[other] >= 0)).any():
        pairs, shared = np.unique(
            [own[touching], target[other[touching]]], axis=1, return_counts=True
        )
        pairs = pairs[:, np.argsort(shared, kind="stable")]
        target[pairs[0]] = pairs[1]  # the last, with the most facets, wins
    return np.where(target < 0, np.arange(count), target).astype(np.int32)[pieces]
