"""Intervals for quantities. The random draws check them too, at any stopping iteration."""

import numpy as np
import pytest
import ufl
from support import root_sum_of_squares, solved

import dolfinx_ddmerr as ddmerr
from benchmarks import meshes, problems


def deflection(problem):
    return -problem.a.arguments()[0][1] * problems.boundary(problem.mesh, problems.plane(0, 8))(1)


@pytest.mark.parametrize("build", [problems.cantilever, problems.under_gravity])
def test_the_end_deflection_of_a_cantilever(build):
    problem = build(meshes.cantilever(1 / 6))
    finer = build(problems.refined(problem.mesh, 2), 3)
    exact = finer.integrate(ufl.action(deflection(finer), finer.direct()))
    solver = solved(problem, subdomains=8)
    interval = solver.bound_quantity(deflection(problem))
    assert interval.value == pytest.approx(
        problem.integrate(ufl.action(deflection(problem), solver.u))
    )
    assert interval.guaranteed and interval.lower <= exact <= interval.upper
    assert interval.upper - interval.lower <= 1.5 * abs(exact - interval.value)
    assert root_sum_of_squares(interval.indicators) ** 2 == pytest.approx(
        interval.upper - interval.lower
    )


@pytest.mark.filterwarnings("ignore:The solver reached max_it")
@pytest.mark.parametrize("max_it", [0, 2, 100])
@pytest.mark.parametrize("degree", [1, 2])
def test_a_mean_stress_over_a_region(degree, max_it):
    problem = problems.paper_rectangle(32, 4, degree)
    tags = problems.cell_tags(problem.mesh, lambda x: (np.abs(x[0] - 3) < 1) & (x[1] > 0.5))

    def stress(w):
        return problems.hooke(problem.mesh)(w)[0, 1] * ufl.dx(1, subdomain_data=tags)

    interval = solved(problem, subdomains=6, max_it=max_it).bound_quantity(
        stress(problem.a.arguments()[0])
    )
    assert interval.guaranteed
    assert interval.lower <= problem.integrate(stress(problem.exact)) <= interval.upper


def test_quantities_without_a_bound_are_refused():
    problem = problems.under_gravity(meshes.box((1, 1), (4, 4)))
    problem.bcs = [problems.clamp(problem.V, problems.plane(1, 0), 1)]
    solver, v = solved(problem), problem.a.arguments()[0]
    for Q, message in [
        (v[1] * ufl.dP, "Average"),
        (v[1].dx(1) * ufl.ds, "average"),
        (v[0] * ufl.dx, "rigid motion"),
        (solver.u[1] * ufl.dx, "linear form"),
    ]:
        with pytest.raises(ddmerr.UnsupportedProblemError, match=message):
            solver.bound_quantity(Q)
