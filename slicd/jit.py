"""How numba kernels are compiled.

Kernels that call each other must share a file: numba's cache does not notice an edit elsewhere.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Fused and reordered arithmetic, without the assumption that NaN never occurs.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "nsz", "arcp"}}


def kernel(function: _Function) -> _Function:
    """Compile on first use, release the GIL, and cache on disk where a folder is writable."""
    try:
        return cast(_Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # a read-only install with no home
        return cast(_Function, numba.njit(**_OPTIONS)(function))


def inlined(function: _Function) -> _Function:
    """A helper that is expanded inside kernels, so that passing it arrays costs nothing."""
    return cast(_Function, numba.njit(inline="always", **_OPTIONS)(function))


@numba.extending.intrinsic(prefer_literal=True)  # type: ignore[untyped-decorator]
def _allocate(_: Any, length: Any, like: Any) -> Any:
    item = numba.types.unliteral(like)

    def build(context: Any, builder: Any, *_: Any) -> Any:
        kind = context.get_data_type(item)
        return numba.core.cgutils.alloca_once(builder, kind, size=length.literal_value)

    return numba.types.CPointer(item)(length, like), build


@inlined
def stack_array(length: int, like: Any) -> Any:
    """Scratch of a constant length inside a kernel, which the compiler can keep in registers."""
    return numba.carray(_allocate(length, like), length)
