"""Pictures of every cell type, with no display, on any number of ranks."""

import matplotlib
import numpy as np
import pytest
from support import COMM, solved

import dolfinx_ddmerr as ddmerr
from benchmarks import meshes, problems

pytestmark = pytest.mark.any_ranks
matplotlib.use("Agg")


def solve(cell):
    dim = 2 if cell in ("triangle", "quadrilateral") else 3
    return solved(
        problems.under_gravity(meshes.box((2, 1, 1)[:dim], (6, 3, 3)[:dim], cell)), subdomains=4
    )


def shown(plotter):
    """The error on the cells in the picture, which must not be blank."""
    assert len(np.unique(plotter.screenshot().reshape(-1, 3), axis=0)) > 10
    return next(m for m in plotter.meshes if "error" in m.cell_data and m.volume + m.area)["error"]


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_one_picture_of_the_whole_mesh(cell, tmp_path):
    solver = solve(cell)
    estimate = solver.estimate
    whole = ddmerr.plot.error_map(estimate, log=True, subdomains=solver.subdomains, deformed=True)
    algebraic = ddmerr.plot.error_map(estimate, "algebraic")
    half = ddmerr.plot.error_map(estimate, "discretization", cut="x")
    worst = ddmerr.plot.error_map(estimate, threshold=0.5)
    ddmerr.plot.subdomains(solver).screenshot(tmp_path / "parts.png")
    assert (tmp_path / "parts.png").exists() == (COMM.rank == 0)
    if COMM.rank == 0:
        assert np.linalg.norm(shown(whole)) == pytest.approx(estimate.upper_bound)
        assert np.linalg.norm(shown(algebraic)) == pytest.approx(estimate.algebraic)
        assert 2 * len(shown(half)) == len(shown(whole))
        assert shown(worst).min() >= 0.5 * shown(whole).max()
    whole.show()


def test_convergence_and_drawing_into_what_is_given():
    import matplotlib.pyplot as plt
    import pyvista

    solver, ax = solve("triangle"), plt.subplots()[1]
    assert ddmerr.plot.convergence(solver, ax=ax) is ax
    assert list(ax.lines[0].get_ydata()) == [record.algebraic for record in solver.history]
    assert ax.get_xlabel() and ax.get_ylabel() and ax.get_yscale() == "log"
    plotter = pyvista.Plotter(off_screen=True)
    assert (ddmerr.plot.error_map(solver.estimate, plotter=plotter) is plotter) == (COMM.rank == 0)


@pytest.mark.parametrize("wrong", [{"kind": "mesh"}, {"cut": "w"}, {"threshold": 2}])
def test_wrong_arguments_raise_on_every_rank(wrong):
    with pytest.raises(ValueError, match=next(iter(wrong))):
        ddmerr.plot.error_map(solve("triangle").estimate, **wrong)
