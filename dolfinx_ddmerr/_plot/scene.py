"""Gathers a mesh and its cell values on rank 0 as a pyvista grid, and prepares views of it."""

import os
import sys
from typing import TYPE_CHECKING, Any

import dolfinx.plot
import numpy as np
from dolfinx import fem, mesh

from .._tools.parallel import global_indices

if TYPE_CHECKING:
    import pyvista

_LINEAR_TYPES = {"triangle": 5, "quadrilateral": 9, "tetrahedron": 10, "hexahedron": 12}  # VTK's


class Elsewhere:
    """Stands for the plotter on the ranks that do not draw: whatever is called does nothing."""

    def __getattr__(self, name: str) -> "Elsewhere":
        if name.startswith("_"):
            raise AttributeError(name)
        return self

    def __call__(self, *args: Any, **kwargs: Any) -> None:
        return None


def gather(
    domain: mesh.Mesh, cell_data: dict[str, np.ndarray], u: fem.Function | None = None
) -> "pyvista.UnstructuredGrid | None":
    """The grid with values on the owned cells, and a displacement, on rank 0. Collective."""
    import pyvista

    topology, geometry = domain.topology, domain.geometry
    cells = np.arange(topology.index_map(topology.dim).size_local, dtype=np.int32)
    element = domain.ufl_domain().ufl_coordinate_element()
    topology.create_connectivity(topology.dim, topology.dim)
    links, types, x = dolfinx.plot.vtk_mesh(domain, topology.dim, cells)
    links = links.reshape(len(cells), element.basix_element.dim + 1)[:, 1:]
    if element.degree == 1:  # VTK draws these far faster than its Lagrange cells
        types = np.full(len(cells), _LINEAR_TYPES[topology.cell_name()])
    moved = np.zeros(x.shape)
    if u is not None:
        space = u.function_space
        basis = space.element.basix_element.tabulate(0, element.basix_element.points)[0, :, :, 0]
        nodal = u.x.array.reshape(-1, space.dofmap.bs)[space.dofmap.list[cells]]
        moved[geometry.dofmaps[0][cells], : space.dofmap.bs] = basis @ nodal
    numbers, used = global_indices(geometry.index_map()), np.unique(links)
    own = numbers[links], types, numbers[used], x[used], moved[used], *cell_data.values()
    if (parts := domain.comm.gather(own)) is None:
        return None
    links, types, numbers, x, moved, *data = map(np.concatenate, zip(*parts, strict=True))
    numbers, first = np.unique(numbers, return_index=True)
    links = np.c_[np.full(len(links), links.shape[1]), np.searchsorted(numbers, links)]
    grid = pyvista.UnstructuredGrid(links.ravel(), types.astype(np.uint8), x[first])
    grid.point_data["u"] = moved[first]
    grid.cell_data.update(dict(zip(cell_data, data, strict=True)))
    return grid


def new_plotter(grid: "pyvista.UnstructuredGrid", flat: bool) -> "pyvista.Plotter":
    """A white window in the shape of the body, off screen if there is no display."""
    import pyvista

    width, height, _ = np.ptp(grid.points, axis=0)
    size = [1000, int(np.clip(900 * height / width + 180, 340, 900)) if flat else 750]
    headless = sys.platform == "linux" and not {"DISPLAY", "WAYLAND_DISPLAY"} & set(os.environ)
    plotter = pyvista.Plotter(window_size=size, off_screen=headless or None)
    plotter.set_background("white")
    return plotter


def aim(plotter: "pyvista.Plotter", grid: "pyvista.UnstructuredGrid", flat: bool) -> None:
    """Look at the whole body, and leave room for a bar beneath it."""
    if not flat:
        plotter.view_vector((1.0, -1.6, 1.0), viewup=(0, 0, 1))
        plotter.camera.SetWindowCenter(0, -0.12)
        plotter.add_axes(color="black")
        return
    plotter.enable_parallel_projection()
    plotter.view_xy()
    (width, height, _), (across, up) = np.ptp(grid.points, axis=0), plotter.window_size
    left, bottom, right, top = plotter.renderer.viewport
    across, up = across * (right - left), up * (top - bottom)
    bar = min(130 / up, 0.4)  # its share of the height
    plotter.camera.parallel_scale = 0.54 * max(height / (1 - bar), width * up / across)
    plotter.camera.SetWindowCenter(0, -bar)


def outlines(grid: "pyvista.UnstructuredGrid") -> "pyvista.PolyData":
    """The lines at which the "subdomain" changes, on the visible surface."""
    import pyvista

    surface = grid.extract_surface(algorithm="dataset_surface").triangulate()
    ends = np.sort(surface.regular_faces[:, [[0, 1], [1, 2], [2, 0]]], axis=2).reshape(-1, 2)
    edges = np.c_[ends, surface.cell_data["subdomain"].repeat(3)]
    edges, counts = np.unique(edges, axis=0, return_counts=True)
    lines = edges[counts == 1, :2]
    return pyvista.PolyData(surface.points, lines=np.c_[np.full(len(lines), 2), lines].ravel())
