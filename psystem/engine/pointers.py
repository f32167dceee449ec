"""Arrays as plain pointers, for the inner loops of kernels.

A pointer counts no references and takes no negative index, so code with pointers is faster, and compiles in half the
time. With `NUMBA_DISABLE_JIT=1` it is a flat view, and NumPy checks each access.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba
from numba import types

Pointer = Any


def _view(array: Any, first: int = 0) -> Pointer:
    return array.reshape(-1)[first:]


def _compiled(_: Any, array: Any, first: Any = 0) -> Any:
    is_pointer, is_given = isinstance(array, types.CPointer), isinstance(first, types.Integer)

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = values[0] if is_pointer else context.make_array(array)(context, builder, values[0]).data
        return builder.gep(data, [values[1]]) if is_given else data

    signature = types.CPointer(array.dtype)(array, types.int64 if is_given else types.Omitted(0))
    return (signature, build) if is_pointer or array.layout == "C" else None


# To the elements of a contiguous array, or of another pointer, from the `first` on. The caller keeps the array.
pointer: Callable[..., Pointer] = _view if numba.config.DISABLE_JIT else numba.extending.intrinsic(_compiled)
