#!/usr/bin/env bash
# Sets up an environment for the demos and tests, and prints the path of its Python.
# It is the active one if that has a real-scalar DOLFINx 0.11, and otherwise .venv.
# Arguments name further extras of pyproject.toml to install.
set -euo pipefail
cd "$(dirname "$0")/.."
extras=$(IFS=,; echo "plot,dev${*:+,$*}")

has_dolfinx() {
    "$1" -c 'import runpy, sys; runpy.run_path("dolfinx_ddmerr/_environment.py")
sys.exit(sys.version_info < (3, 12))' >/dev/null 2>&1
}

# This checkout is installed, and so is everything that its extras ask for.
is_complete() {
    "$1" -I -c 'import importlib.metadata, importlib.util, pathlib, re, sys, tomllib
project = tomllib.loads(pathlib.Path("pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for requirement in sum((extras[name] for name in sys.argv[1].split(",")), project["dependencies"]):
    name = re.match(r"[\w-]+", requirement)[0]
    assert importlib.util.find_spec(name.replace("-", "_")) or importlib.metadata.version(name)
origin = importlib.util.find_spec("dolfinx_ddmerr").origin
assert pathlib.Path(origin).samefile("dolfinx_ddmerr/__init__.py")' "$extras" >/dev/null 2>&1
}

# A name on the PATH may be a pyenv shim that fails, so each candidate is tried.
recent_python() {
    local candidate
    for candidate in python3 python3.12 python3.13 python3.14 \
        "$(pyenv root 2>/dev/null || echo "$HOME/.pyenv")"/versions/3.1[2-9]*/bin/python \
        "$(uv python find '>=3.12' 2>/dev/null || true)"; do
        if "$candidate" -c 'import ensurepip, sys; sys.exit(sys.version_info < (3, 12))' \
            >/dev/null 2>&1; then
            echo "$candidate"
            return
        fi
    done
    echo "Found neither DOLFINx 0.11 nor a Python 3.12 or later with venv. Install one." >&2
    return 1
}

python=
for candidate in python python3; do
    if has_dolfinx "$candidate"; then
        python=$("$candidate" -c 'import sys; print(sys.executable)')
        break
    fi
done
if [ -z "$python" ]; then
    python=$PWD/.venv/bin/python
    extras=binary,$extras
    if ! "$python" -m pip --version >/dev/null 2>&1; then
        base=$(recent_python)
        "$base" -m venv .venv >&2
    fi
fi
if ! { has_dolfinx "$python" && is_complete "$python"; }; then
    echo "Installing dolfinx_ddmerr[$extras] for $python" >&2
    "$python" -m pip install --quiet --editable ".[$extras]" >&2
fi
echo "$python"
