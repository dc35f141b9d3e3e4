"""Installs the last commit as users would, outside the checkout, and runs the README's example.

One new environment gets it from a built wheel, and another from a local git URL.
"""

import re
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def check(requirement, folder):
    """Install into a new environment in this folder, and run the example there."""
    folder.mkdir()
    subprocess.run([sys.executable, "-m", "venv", folder / "env"], check=True)
    python = folder / "env/bin/python"
    subprocess.run([python, "-m", "pip", "install", "--quiet", requirement], check=True)
    example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
    output = subprocess.check_output([python, "-I", "-c", example], cwd=folder, text=True)
    assert "(guaranteed)" in output, output
    print(f"{requirement}\n{output}")


with tempfile.TemporaryDirectory() as name:
    scratch = Path(name)
    subprocess.run(["git", "clone", "--quiet", ROOT, scratch / "clone"], check=True)
    build = [sys.executable, "-m", "build", "--wheel", "--outdir", scratch, scratch / "clone"]
    subprocess.run(build, check=True, stdout=subprocess.DEVNULL)
    wheel = next(scratch.glob("*.whl"))
    tracked = ["git", "-C", scratch / "clone", "ls-files", "dolfinx_ddmerr"]
    missing = set(subprocess.check_output(tracked, text=True).split())
    missing -= set(zipfile.ZipFile(wheel).namelist())
    assert not missing, f"The wheel lacks {missing}"  # the kernels' C files, for instance
    check(f"{wheel}[binary,plot]", scratch / "from_wheel")
    url = ROOT.as_uri().replace("file://", "git+file://localhost")  # pip 23 wants a host
    check(f"dolfinx_ddmerr[binary,plot] @ {url}", scratch / "from_git")
