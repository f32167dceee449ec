"""Arrays as plain pointers, for the inner loops of kernels.

A pointer counts no references and takes no negative index, so code with pointers is faster, and compiles in half the
time. With `NUMBA_DISABLE_JIT=1` it is a flat view, and NumPy checks each access.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, cast

import numba
import numpy as np
from numba import types

Pointer = Any
ZERO = cast(int, np.int64(0))  # for a counter that a helper gets: Numba would compile it once more for a plain 0


def _pointer(_: Any, array: Any, first: Any = 0) -> Any:
    is_pointer, is_given = isinstance(array, types.CPointer), isinstance(first, types.Integer)

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = values[0] if is_pointer else context.make_array(array)(context, builder, values[0]).data
        return builder.gep(data, [values[1]]) if is_given else data

    signature = types.CPointer(array.dtype)(array, types.int64 if is_given else types.Omitted(0))
    return (signature, build) if is_pointer or array.layout == "C" else None


def _row(_: Any, array: Any, number: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        table = context.make_array(array)(context, builder, values[0])
        return builder.gep(table.data, [builder.mul(values[1], builder.extract_value(table.shape, 1))])

    return (types.CPointer(array.dtype)(array, types.int64), build) if (array.layout, array.ndim) == ("C", 2) else None


def _either(compiled: Callable[..., Any], plain: Callable[..., Any]) -> Callable[..., Pointer]:
    return plain if numba.config.DISABLE_JIT else cast(Callable[..., Pointer], numba.extending.intrinsic(compiled))


# To the elements of a contiguous array, or of another pointer, from the `first` on. The caller keeps the array.
pointer = _either(_pointer, lambda array, first=0: array.reshape(-1)[first:])
row = _either(_row, lambda array, number: array[number])
