"""Runs the examples in the README and in docs/, and writes what they print and draw into the pages.

The `python` blocks of a page make one program. A `text` block right after one holds what it prints.
A picture that the program saves replaces the one of that name in docs/images, if there is one.
"""

import contextlib
import io
import multiprocessing
import re
import shutil
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
EXAMPLE = re.compile(r"```python\n(?P<code>.*?)```\n(\n```text\n(?P<output>.*?)```\n)?", re.DOTALL)


def pages():
    """Those that have examples."""
    candidates = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    return [page for page in candidates if EXAMPLE.search(page.read_text())]


def with_outputs(text):
    """Run the examples of a page, and return it with what they print now."""
    variables = {}

    def run(example):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(example["code"], variables)
        output = f"\n```text\n{printed.getvalue()}```\n" if printed.getvalue() else ""
        return f"```python\n{example['code']}```\n{output}"

    return EXAMPLE.sub(run, text)


def refresh(page):
    """Rewrite one page, and its pictures."""
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        page.write_text(with_outputs(page.read_text()))
        for picture in Path().glob("*.png"):
            if (shown := ROOT / "docs/images" / picture.name).exists():
                shutil.copy(picture, shown)


if __name__ == "__main__":
    for page in pages():
        print(page.relative_to(ROOT), flush=True)
        process = multiprocessing.get_context("spawn").Process(target=refresh, args=(page,))
        process.start()
        process.join()
        if process.exitcode:
            raise SystemExit(process.exitcode)
