"""The one way in which this package compiles a loop with numba."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic


def kernel(arguments: str, variant: object = "") -> Callable[[Callable], Callable]:
    """Compile a function at its first call, for exactly these argument types, and cache it.

    With one signature to a cache file, ranks that fill the cache at the same time write the same
    thing, and numba replaces files atomically. Several signatures could be filed under each
    other's number. So each closure of one function needs a `variant` of its own.
    """

    def decorate(function: Callable) -> Callable:
        function.__qualname__ += str(variant)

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


@intrinsic
def first_element(context: Any, array: Any) -> tuple[Any, Callable]:
    """In a kernel, a pointer into an array of any strides, through which loops can vectorise."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.make_array(array)(context, builder, args[0]).data

    return numba.types.CPointer(array.dtype)(array), generate


def _writeable(value: Any) -> Any:
    return value.copy() if isinstance(value, np.ndarray) and not value.flags.writeable else value
