"""Runs the tests marked `any_ranks` again under mpiexec."""

import pytest
from support import ROOT, run

MODULES = {
    2: ["solvers", "equilibration", "adaptivity", "plot"],
    3: ["solvers", "usage", "equilibration", "scripts", "refusals", "properties", "adaptivity"],
}


@pytest.mark.timeout(1600)
@pytest.mark.parametrize("ranks, module", [(n, name) for n in MODULES for name in MODULES[n]])
def test_on_several_ranks(ranks, module):
    arguments = "-x", "-q", "-m", "any_ranks", "-p", "no:cacheprovider", f"tests/test_{module}.py"
    output = run("-m", "pytest", *arguments, ranks=ranks, timeout=1500, cwd=ROOT)
    assert output.count(" passed") == ranks
