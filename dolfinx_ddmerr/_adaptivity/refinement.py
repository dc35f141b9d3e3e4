"""Refines a mesh with DOLFINx, spreads it over the ranks again, and carries its tags over."""

from dataclasses import dataclass

import numpy as np
from dolfinx import mesh

from .._tools import compatibility
from .._tools.errors import UnsupportedProblemError
from .._tools.parallel import Route


@dataclass(frozen=True)
class TaggedMesh:
    domain: mesh.Mesh
    cell_tags: mesh.MeshTags | None
    facet_tags: mesh.MeshTags | None

    def check(self) -> None:
        """Refuse what `refined` could not do."""
        domain, dim = self.domain, self.domain.topology.dim
        cell, degree = (
            domain.topology.cell_name(),
            domain.ufl_domain().ufl_coordinate_element().degree,
        )
        if cell not in ("triangle", "tetrahedron") or degree > 1:
            raise UnsupportedProblemError(
                f"DOLFINx cannot refine {'curved ' * (degree > 1)}{cell} cells locally. To adapt, "
                "mesh with straight-sided triangles or tetrahedra."
            )
        for name, tags, own in (("cell", self.cell_tags, dim), ("facet", self.facet_tags, dim - 1)):
            if tags is not None and not (
                tags.dim == own and compatibility.tags_belong_to(tags, domain)
            ):
                raise ValueError(f"`{name}_tags` must be tags on the {name}s of the given mesh.")

    def refined(self, cells: np.ndarray) -> "TaggedMesh":
        """Split every edge of these owned cells, and more to stay conforming. Collective."""
        domain, dim = self.domain, self.domain.topology.dim
        comm, topology = domain.comm, domain.topology
        topology.create_connectivity(dim, 1)
        edges = mesh.compute_incident_entities(topology, cells, dim, 1)
        ghosted = comm.allreduce(topology.index_map(dim).num_ghosts)
        mode = mesh.GhostMode.shared_facet if ghosted else mesh.GhostMode.none
        finer, parent, parent_facet = mesh.refine(
            domain,
            edges,
            mesh.create_cell_partitioner(mode, 2),
            mesh.RefinementOption.parent_cell_and_facet,
        )
        # DOLFINx gives the parents on the rank that made each cell, which may since have moved.
        starts = np.cumsum([0, *comm.allgather(len(parent))])
        made = finer.topology.original_cell_index
        route = Route(comm, np.searchsorted(starts, made, side="right") - 1)
        asked = route.send(made) - starts[comm.rank]

        def carried(tags: mesh.MeshTags | None, within: np.ndarray) -> mesh.MeshTags | None:
            """`within` (entities of a cell, new cells) is the parent's number of each, or -1."""
            if tags is None:
                return None
            entities = _of_cells(domain, tags.dim)[parent[asked], within[:, asked]]
            index_map = topology.index_map(tags.dim)
            place = np.full(index_map.size_local + index_map.num_ghosts, -1)
            place[tags.indices] = np.arange(len(tags.indices))
            place = np.where(within[:, asked] >= 0, place[entities], -1)
            tagged = route.reply(place >= 0)
            values = route.reply(np.append(tags.values, tags.values.dtype.type(0))[place])
            indices, first = np.unique(_of_cells(finer, tags.dim).T[tagged], return_index=True)
            result = mesh.meshtags(finer, tags.dim, indices, values[tagged][first])
            result.name = tags.name
            return result

        cell_tags = carried(self.cell_tags, np.zeros((1, len(parent)), int))
        return TaggedMesh(
            finer, cell_tags, carried(self.facet_tags, parent_facet.reshape(-1, dim + 1).T)
        )


def _of_cells(domain: mesh.Mesh, dim: int) -> np.ndarray:
    """(cells, entities of a cell), for cells or facets. Collective."""
    topology = domain.topology
    topology.create_connectivity(topology.dim, dim)
    topology.create_connectivity(dim, topology.dim)
    links = topology.connectivity(topology.dim, dim).array
    return links.reshape(-1, 1 if dim == topology.dim else topology.dim + 1)
