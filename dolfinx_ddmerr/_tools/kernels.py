"""The one way in which this package runs a compiled loop.

A module's kernels are in the C file of the same name beside it. They are compiled at their first
use, with the compiler that FFCx needs anyway, for this processor and for sizes that are given as
macros: `kernels(__file__, DIM=3).name(count, array)`. Nothing here is collective.
"""

import ctypes
import hashlib
import os
import platform
import re
import shlex
import subprocess
import sysconfig
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

_HEADER = Path(__file__).with_name("lanes.h")
_FLAGS = ["-O2", "-ftree-vectorize", "-ffp-contract=fast", "-fno-math-errno", "-fPIC", "-shared"]
_FOR_THIS_PROCESSOR = ["-march=native"]
_SCALARS = {"long": ctypes.c_long, "double": ctypes.c_double}
_ARRAYS = {
    "double": np.float64,
    "int64_t": np.int64,
    "int32_t": np.int32,
    "int8_t": np.int8,
    "bool": np.bool_,
}
_DEFINITION = re.compile(r"^(void|long|double) (\w+)\(([^)]*)\)", re.MULTILINE)


@cache
def kernels(module_file: str, **macros: int) -> Any:
    """The functions of a module's C file that are not static, as attributes.

    They take NumPy arrays for pointers, and `None` for a null pointer. An array for a `const`
    pointer is converted if need be; any other must be contiguous and of the declared type.
    """
    path = Path(module_file).with_suffix(".c")
    source = path.read_text()
    library = _load(path, source, [f"-D{name}={value}" for name, value in macros.items()])
    return SimpleNamespace(
        **{
            name: _wrap(getattr(library, name), result, parameters)
            for result, name, parameters in _DEFINITION.findall(source)
        }
    )


def _wrap(function: Any, result: str, parameters: str) -> Callable:
    """A Python function that checks its arguments against the C function's declaration."""
    pointers, argument_types = [], []
    for position, parameter in enumerate(re.sub(r"/\*.*?\*/", "", parameters).split(",")):
        words = re.findall(r"\w+", parameter)
        is_const = words[0] == "const"
        if "*" in parameter:
            pointers.append((position, np.dtype(_ARRAYS[words[is_const]]), is_const))
        argument_types.append(ctypes.c_void_p if "*" in parameter else _SCALARS[words[0]])
    function.argtypes, function.restype = argument_types, _SCALARS.get(result)

    def call(*arguments: Any) -> Any:
        passed, alive = list(arguments), []
        for position, dtype, is_const in pointers:
            if not isinstance(array := arguments[position], np.ndarray):
                continue  # None, or an address
            if array.dtype != dtype or not array.flags.c_contiguous:
                if not is_const:
                    raise TypeError(f"Argument {position} of {function.__name__} cannot be filled.")
                alive.append(array := np.ascontiguousarray(array, dtype))
            passed[position] = array.__array_interface__["data"][0]
        return function(*passed)

    return call


def cache_folder() -> Path:
    """Where compiled kernels and reference tables are kept. It may be deleted at any time."""
    return Path(
        os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "dolfinx_ddmerr"
    )


def _load(path: Path, source: str, macros: list[str]) -> ctypes.CDLL:
    """The compiled library, from the cache if it is there. Without a cache, it is built anew."""
    identity = repr((source, _headers(), macros, _FLAGS, _processor()))
    name = f"{path.stem}_{hashlib.sha256(identity.encode()).hexdigest()[:20]}.so"
    try:
        folder = cache_folder()
        if not (folder / name).exists():
            folder.mkdir(parents=True, exist_ok=True)
            # Ranks may build it at the same time. Each moves a whole file into place.
            with tempfile.TemporaryDirectory(dir=folder) as scratch:
                _compile(path, macros, Path(scratch, name)).replace(folder / name)
        return ctypes.CDLL(str(folder / name))
    except OSError:
        with tempfile.TemporaryDirectory() as scratch:
            return ctypes.CDLL(str(_compile(path, macros, Path(scratch, name))))


def _compile(path: Path, macros: list[str], target: Path) -> Path:
    """Build a C file into the shared library `target`, and return that."""
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
    files = ["-include", str(_HEADER), str(path), "-o", str(target), "-lm"]
    for tuning in (_FOR_THIS_PROCESSOR, []):  # some compilers do not know that flag
        command = [*compiler, *_FLAGS, *tuning, *macros, *files]
        try:
            finished = subprocess.run(command, capture_output=True, text=True)
        except FileNotFoundError as error:
            raise RuntimeError(
                f"The C compiler {compiler[0]} is missing. Install one, or name it in CC."
            ) from error
        if finished.returncode == 0:
            return target
    raise RuntimeError(f"{path.name} could not be compiled:\n{finished.stderr}")


@cache
def _headers() -> list[str]:
    """The text of all that a kernel may include."""
    return [path.read_text() for path in sorted(_HEADER.parents[1].rglob("*.h"))]


@cache
def _processor() -> str:
    """What tells processors apart, since the nodes of a cluster may share one cache."""
    try:
        with open("/proc/cpuinfo") as lines:
            return next((x for x in lines if x.startswith(("flags", "Features"))), platform.node())
    except OSError:
        return platform.node()
