"""Writes each demo as a notebook without outputs, beside its script."""

from pathlib import Path

import jupytext
import nbformat

DEMOS = Path(__file__).resolve().parents[1] / "demos"


def notebook_of(script):
    """The text of the notebook, which depends on nothing but the script."""
    notebook = jupytext.read(script)
    kernel = {"display_name": "Python 3", "language": "python", "name": "python3"}
    notebook.metadata = {"kernelspec": kernel}
    notebook.nbformat_minor = 5
    for number, cell in enumerate(notebook.cells):
        cell.id, cell.metadata = f"cell-{number}", {}
    return nbformat.writes(notebook) + "\n"


if __name__ == "__main__":
    for script in DEMOS.glob("*.py"):
        script.with_suffix(".ipynb").write_text(notebook_of(script))
