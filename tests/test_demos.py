"""Every demo runs, alone and under mpiexec, and so does the code in the README and the docs."""

import re

import jupytext
import nbclient
import pytest
from support import ROOT, run

# What each demo must print, and a picture that it must write.
DEMOS = {
    "adaptivity": ("the goal of 0.01 is met", "adaptivity_mesh.png"),
    "cracked_structure": ("rtol=1e-8 takes", "crack_change_stop.png"),
    "first_script": ("(guaranteed)", "beam_error.png"),
    "gamma_structure": ("bdd  on 24 subdomains", "gamma_convergence.png"),
    "paper_rectangle": ("1.49925", "rectangle_error.png"),
    "quantity": ("(guaranteed)", "quantity_map.png"),
    "two_materials": ("(guaranteed)", "two_materials.xdmf"),
}


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize("name", [path.stem for path in sorted(ROOT.glob("demos/*.py"))])
def test_demo(name, ranks, tmp_path):
    text, picture = DEMOS[name]
    assert text in run(ROOT / f"demos/{name}.py", ranks=ranks, cwd=tmp_path)
    assert (tmp_path / "output" / picture).stat().st_size > 1000


def test_a_demo_as_a_notebook(tmp_path):
    notebook = jupytext.read(ROOT / "demos/first_script.py")
    resources = {"metadata": {"path": tmp_path}}
    nbclient.NotebookClient(notebook, kernel_name="python3", resources=resources).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("guaranteed" in output.get("text", "") for output in outputs)
    assert any("image/png" in output.get("data", {}) for output in outputs)


def code_of(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))


PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if code_of(page)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_on_a_page(page, tmp_path):
    assert "(guaranteed)" in run("-c", code_of(page), cwd=tmp_path)
