"""Values on the cells, drawn with pyvista."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from .._bounds.estimate import ErrorEstimate
from .._bounds.quantity import QuantityBound
from .._problem import LinearProblem
from .._tools.errors import together
from . import scene

if TYPE_CHECKING:
    import pyvista

_KINDS = {
    "total": "indicators",
    "discretization": "discretization_indicators",
    "algebraic": "algebraic_indicators",
}
_DECADES = 4  # that a log scale shows at most
_EDGES_UP_TO = 5000  # cells; more edges would hide the colours


def error_map(
    estimate: ErrorEstimate | QuantityBound,
    kind: str = "total",
    *,
    log: bool = False,
    subdomains: MeshTags | None = None,
    deformed: bool | float = False,
    cut: str | Sequence[float] | None = None,
    threshold: float | None = None,
    label: str | None = None,
    plotter: "pyvista.Plotter | None" = None,
) -> "pyvista.Plotter":
    """Colour each cell by its part in the error. Collective.

    Args:
        estimate: An `ErrorEstimate`, or the result of `bound_quantity`.
        kind: `"total"`, `"discretization"` or `"algebraic"`.
        log: Whether the colour scale is logarithmic.
        subdomains: Tags to outline, as `problem.subdomains`.
        deformed: A factor for the displacement, or `True` for one that makes it visible.
        cut: `"x"`, `"-x"`, `"y"`, ... or a vector. Hides the half of the body on that side.
        threshold: Hides the cells below this share of the largest value.
        label: For the colour bar, in place of the default.
        plotter: One to draw into.

    Returns:
        The plotter: call its `show()`, or `show(screenshot=path)`.
    """
    if kind not in _KINDS or not hasattr(estimate, _KINDS[kind]):
        raise ValueError(
            f"`kind` must be one of {', '.join(_KINDS)} that the estimate has: {kind!r}."
        )
    if threshold is not None and not 0 <= threshold <= 1:
        raise ValueError(f"`threshold` is a share of the largest value, in [0, 1]: {threshold!r}.")
    indicators, u = getattr(estimate, _KINDS[kind]), getattr(estimate, "_u", None)
    domain = indicators.function_space.mesh
    if deformed and (u is None or u.function_space.value_shape != (domain.geometry.dim,)):
        raise ValueError("`deformed` needs the ErrorEstimate of a displacement.")
    count = domain.topology.index_map(domain.topology.dim).size_local
    data = {"error": indicators.x.array[indicators.function_space.dofmap.list[:count, 0]]}
    if subdomains is not None:
        data["subdomain"] = _labels(domain, subdomains)
    grid = scene.gather(domain, data, u if deformed else None)
    with together(domain.comm):
        if grid is None:
            return scene.Elsewhere()
        if deformed:
            largest = np.linalg.norm(grid["u"], axis=1).max() or 1
            grid.points += grid["u"] * (
                0.1 * grid.length / largest if deformed is True else deformed
            )
        top = grid["error"].max() or 1.0
        bottom = np.clip(grid["error"].min(), top / 10**_DECADES, top / 2) if log else 0
        shown = _half(grid, cut)
        if threshold is not None:
            shown &= grid["error"] >= threshold * grid["error"].max()
        title = f"{kind.capitalize()} error" if u is not None else "Root of the width"
        style = {
            "clim": (bottom, top),
            "log_scale": log,
            "scalar_bar_args": _bar(label or f"{title} per cell"),
        }
        return _draw(
            plotter, grid, shown, domain.geometry.dim, scalars="error", cmap="viridis", **style
        )


def subdomains(
    problem: LinearProblem,
    *,
    cut: str | Sequence[float] | None = None,
    plotter: "pyvista.Plotter | None" = None,
) -> "pyvista.Plotter":
    """Colour and outline the subdomains. Collective. The arguments are those of `error_map`."""
    domain = problem.u.function_space.mesh
    labels = _labels(domain, problem.subdomains)
    grid = scene.gather(domain, {"subdomain": labels, "colour": 7 * labels % 20})
    with together(domain.comm):
        if grid is None:
            return scene.Elsewhere()
        style = {"cmap": "tab20", "clim": (-0.5, 19.5), "show_scalar_bar": False}
        plotter = _draw(
            plotter, grid, _half(grid, cut), domain.geometry.dim, scalars="colour", **style
        )
        count = len(np.unique(grid["subdomain"]))
        plotter.add_text(
            f"{count} subdomain{'s' * (count > 1)}",
            position="lower_edge",
            font_size=12,
            color="black",
        )
        return plotter


def _labels(domain: Mesh, tags: MeshTags) -> np.ndarray:
    """The tag of each owned cell, or -1."""
    if not (isinstance(tags, MeshTags) and tags.dim == domain.topology.dim):
        raise TypeError("`subdomains` must be cell tags, as problem.subdomains.")
    labels = np.full(domain.topology.index_map(tags.dim).size_local, -1)
    owned = tags.indices < len(labels)
    labels[tags.indices[owned]] = tags.values[owned]
    return labels


def _half(grid: "pyvista.UnstructuredGrid", cut: str | Sequence[float] | None) -> np.ndarray:
    """Which cells a cut through the centre leaves. Whole cells stay, since each has one value."""
    if cut is None:
        return np.ones(grid.n_cells, bool)
    if not isinstance(cut, str):
        normal = np.pad(np.asarray(cut, float), (0, 3 - len(cut)))
    elif cut.removeprefix("-") in ("x", "y", "z"):
        normal = np.eye(3)["xyz".index(cut[-1])] * (-1 if cut[0] == "-" else 1)
    else:
        raise ValueError(f"`cut` must be a vector, or an axis such as 'x' or '-y', not {cut!r}.")
    return (grid.cell_centers().points - grid.center) @ normal <= 0


def _bar(title: str) -> dict[str, Any]:
    place = {"vertical": False, "position_x": 0.2, "width": 0.6}
    text = {"title_font_size": 22, "label_font_size": 18, "color": "black", "fmt": "%.2g"}
    return {"title": f"{title}\n", **place, **text}  # the empty line keeps it off the labels


def _draw(
    plotter: "pyvista.Plotter | None",
    grid: "pyvista.UnstructuredGrid",
    shown: np.ndarray,
    dim: int,
    **style: Any,
) -> "pyvista.Plotter":
    if plotter is None:
        plotter = scene.new_plotter(grid, dim == 2)
    if "scalar_bar_args" in style:
        pixels = plotter.window_size[1] * np.ptp(plotter.renderer.viewport[1::2])
        style["scalar_bar_args"] |= {"position_y": 20 / pixels, "height": 70 / pixels}
    if not shown.all():
        plotter.add_mesh(grid.extract_feature_edges(), color="grey", line_width=1)
    if shown.any():
        part = grid if shown.all() else grid.extract_cells(shown)
        edges = {"show_edges": part.n_cells <= _EDGES_UP_TO, "edge_opacity": 0.15}
        light = {"lighting": False} if dim == 2 else {"ambient": 0.45, "diffuse": 0.6}
        plotter.add_mesh(part, **edges, **light, **style)
        if "subdomain" in part.cell_data:
            colour = "black" if "colour" in part.cell_data else "white"
            plotter.add_mesh(scene.outlines(part), color=colour, line_width=2, lighting=False)
    scene.aim(plotter, grid, dim == 2)
    return plotter
