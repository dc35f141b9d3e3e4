"""Every call that goes beneath DOLFINx's public Python interface."""

import dolfinx
import numpy as np
from dolfinx import cpp, fem


def torn_space(V: fem.FunctionSpace, nodes: np.ndarray, count: int) -> fem.FunctionSpace:
    """V's element on V's mesh, with another numbering of the nodes. Collective.

    Args:
        V: The space to imitate.
        nodes: (owned cells, nodes of a cell), in range(count). No node is shared between ranks.
        count: The number of nodes on this rank.
    """
    table = np.zeros_like(V.dofmap.list)  # ghost cells are never integrated over
    table[: len(nodes)] = nodes
    size = V.dofmap.bs
    index_map = dolfinx.common.IndexMap(V.mesh.comm, count)
    links = cpp.graph.AdjacencyList_int32(table)
    dofmap = cpp.fem.DofMap(V.dofmap.dof_layout, index_map, size, links, size)
    space = cpp.fem.FunctionSpace_float64(V.mesh._cpp_object, V.element._cpp_object, dofmap)
    return fem.FunctionSpace(V.mesh, V.ufl_element(), space)


def constrains(bc: fem.DirichletBC, V: fem.FunctionSpace) -> bool:
    """Whether the condition is on V or on one of its components."""
    return V._cpp_object.contains(bc.function_space)


def is_double(bc: fem.DirichletBC) -> bool:
    """Whether the condition's values are real and in double precision."""
    return isinstance(bc._cpp_object, cpp.fem.DirichletBC_float64)


def is_same_space(V: fem.FunctionSpace, W: fem.FunctionSpace) -> bool:
    """Whether two spaces of one element on one mesh also number their dofs alike, on this rank."""
    return (
        V.mesh._cpp_object is W.mesh._cpp_object
        and V.ufl_element() == W.ufl_element()
        and (V.dofmap.index_map_bs, V.dofmap.bs) == (W.dofmap.index_map_bs, W.dofmap.bs)
        and np.array_equal(V.dofmap.list, W.dofmap.list)
    )


def tags_belong_to(tags: dolfinx.mesh.MeshTags, mesh: dolfinx.mesh.Mesh) -> bool:
    """Whether the tags were made on this mesh."""
    return tags.topology is mesh.topology._cpp_object
