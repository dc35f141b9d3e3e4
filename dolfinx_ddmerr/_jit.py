"""The one way in which this package compiles a loop with numba."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import numba
import numpy as np


def kernel(arguments: str) -> Callable[[Callable], Callable]:
    """Compile a function at its first call, for exactly these argument types, and cache it.

    With a single signature, ranks that fill the cache at the same time write the same file, and
    numba replaces files atomically. Several signatures could be filed under each other's number.
    """

    def decorate(function: Callable) -> Callable:
        @cache
        def compiled() -> Callable:
            options = {"cache": True, "fastmath": {"contract"}, "error_model": "numpy"}
            return numba.njit(f"({arguments},)", **options)(function)

        @wraps(function)
        def call(*args: Any) -> Any:
            try:
                return compiled()(*args)
            except TypeError:  # to numba, a read-only array has another type
                return compiled()(*map(_writeable, args))

        return call

    return decorate


def _writeable(value: Any) -> Any:
    return value.copy() if isinstance(value, np.ndarray) and not value.flags.writeable else value
