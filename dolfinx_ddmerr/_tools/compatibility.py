"""Every call that goes beneath DOLFINx's public Python interface."""

import dolfinx
import numpy as np
from dolfinx import cpp, fem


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
