"""Values on the cells, drawn with pyvista."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from .._bounds.estimate import ErrorEstimate, field_of
from .._bounds.quantity import QuantityBound
from .._problem import LinearProblem
from .._tools.errors import together
from . import scene
from .body import Body

if TYPE_CHECKING:
    import pyvista

_KINDS = {
    "total": "indicators",
    "discretization": "discretization_indicators",
    "algebraic": "algebraic_indicators",
}
_DECADES = 4  # that a log scale shows at most
_VISIBLE = 0.1  # the largest displacement that `deformed=True` draws, as a share of the body's size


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
        log: Whether the colour scale is logarithmic, over four decades at most.
        subdomains: Tags to outline, as `problem.subdomains`.
        deformed: A factor for the displacement, or `True` for one that makes it visible.
        cut: `"x"`, `"-x"`, `"y"`, ... or a vector. Hides the half of the body on that side, and
            turns the camera to the cut.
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
    normal = _normal(cut)
    indicators = getattr(estimate, _KINDS[kind])
    u = field_of(estimate) if deformed else None
    domain = indicators.function_space.mesh
    if deformed and (u is None or u.function_space.value_shape != (domain.geometry.dim,)):
        raise ValueError("`deformed` needs the ErrorEstimate of a displacement.")
    count = domain.topology.index_map(domain.topology.dim).size_local
    values = {"error": indicators.x.array[indicators.function_space.dofmap.list[:count, 0]]}
    if subdomains is not None:
        values["subdomain"] = _labels(domain, subdomains)
    body = Body.gather(domain, values, u)
    with together(domain.comm):
        if body is None:
            return scene.Elsewhere()
        if deformed:
            body = _deformed(body, deformed)
        error = body.values["error"]
        top = error.max() or 1.0
        bottom = np.clip(error.min(), top / 10**_DECADES, top / 3) if log else 0
        shown = _half(body, normal) & (error >= (threshold or 0) * error.max())
        plotter = plotter or scene.new_plotter(body)
        style = {"cmap": "viridis", "clim": (bottom, top), "log_scale": log}
        if actor := scene.draw(plotter, body, shown, normal, "white", scalars="error", **style):
            is_error = isinstance(estimate, ErrorEstimate)
            title = f"{kind.capitalize()} error" if is_error else "Root of the width"
            scene.add_colour_bar(plotter, actor, label or f"{title} per cell", log)
        return plotter


def subdomains(
    problem: LinearProblem,
    *,
    cut: str | Sequence[float] | None = None,
    plotter: "pyvista.Plotter | None" = None,
) -> "pyvista.Plotter":
    """Colour and outline the subdomains. Collective.

    Args:
        problem: Its partition is drawn.
        cut: As in `error_map`.
        plotter: One to draw into.

    Returns:
        The plotter.
    """
    domain, normal = problem.u.function_space.mesh, _normal(cut)
    labels = _labels(domain, problem.subdomains)
    colours = 7 * labels % 20  # neighbours in the palette are too much alike
    body = Body.gather(domain, {"subdomain": labels, "colour": colours})
    with together(domain.comm):
        if body is None:
            return scene.Elsewhere()
        plotter = plotter or scene.new_plotter(body)
        style = {"scalars": "colour", "cmap": "tab20", "clim": (-0.5, 19.5)}
        scene.draw(plotter, body, _half(body, normal), normal, "black", **style)
        count = len(np.unique(body.values["subdomain"]))
        caption = f"{count} subdomain{'s' * (count > 1)}"
        plotter.add_text(caption, position="lower_edge", font_size=12, color="black")
        return plotter


def _labels(domain: Mesh, tags: MeshTags) -> np.ndarray:
    """The tag of each owned cell, or -1."""
    if not (isinstance(tags, MeshTags) and tags.dim == domain.topology.dim):
        raise TypeError("`subdomains` must be cell tags, as problem.subdomains.")
    labels = np.full(domain.topology.index_map(tags.dim).size_local, -1)
    owned = tags.indices < len(labels)
    labels[tags.indices[owned]] = tags.values[owned]
    return labels


def _deformed(body: Body, factor: bool | float) -> Body:
    """The body with its displacement added, times a factor that `True` leaves to us."""
    displacement = body.values["displacement"]
    if factor is True:
        size = np.linalg.norm(np.ptp(body.box, axis=0))
        factor = _VISIBLE * size / (np.linalg.norm(displacement, axis=-1).max() or 1)
    return replace(body, x=body.x + factor * displacement)


def _normal(cut: str | Sequence[float] | None) -> np.ndarray | None:
    """The unit vector towards the side that a cut hides."""
    if cut is None:
        return None
    if isinstance(cut, str) and cut.removeprefix("-") in ("x", "y", "z"):
        return np.eye(3)["xyz".index(cut[-1])] * (-1 if cut[0] == "-" else 1)
    if isinstance(cut, str) or np.shape(cut) not in ((2,), (3,)) or not np.linalg.norm(cut) > 0:
        raise ValueError(f"`cut` must be a vector, or an axis such as 'x' or '-y', not {cut!r}.")
    return np.pad(np.asarray(cut, float), (0, 3 - len(cut))) / np.linalg.norm(cut)


def _half(body: Body, normal: np.ndarray | None) -> np.ndarray:
    """Which cells a cut through the centre leaves. Whole cells stay, since each has one value."""
    if normal is None:
        return np.ones(len(body.x), bool)
    return (body.x.mean(axis=1) - body.box.mean(axis=0)) @ normal <= 0
