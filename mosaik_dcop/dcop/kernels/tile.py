"""The CPU kernel's inner loop, written as vector instructions.

Left to itself, numba's vectoriser stores every running maximum back to memory and finishes each
short row with scalar code. Here a tile of maxima stays in registers. LLVM splits the tile into
whatever vectors the processor has.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

TILE = 32


@intrinsic
def raise_tile(
    _typing: Any, best: Any, at: Any, wide: Any, wide_at: Any, narrow: Any, start: Any, stop: Any
) -> Any:
    """best[at + i] = max(best[at + i], wide[wide_at + i - j] + narrow[j]), with no bounds check.

    For i in range(TILE) and j in range(start, stop). The arrays are flat, contiguous float64.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = ir.VectorType(ir.DoubleType(), TILE)
        _, at, _, wide_at, _, start, stop = arguments
        best, wide, narrow = (
            context.make_array(signature.args[n])(context, builder, arguments[n]).data
            for n in (0, 2, 4)
        )

        def tile_at(data: Any, index: Any) -> Any:
            return builder.bitcast(builder.gep(data, [index]), vector.as_pointer())

        def repeated(value: Any) -> Any:
            lane = builder.insert_element(vector(ir.Undefined), value, ir.IntType(32)(0))
            return builder.shuffle_vector(lane, lane, ir.VectorType(ir.IntType(32), TILE)(None))

        maxima = cgutils.alloca_once_value(builder, builder.load(tile_at(best, at), align=8))
        with cgutils.for_range_slice(builder, start, stop, start.type(1)) as (j, _):
            shifted = builder.load(tile_at(wide, builder.sub(wide_at, j)), align=8)
            sums = builder.fadd(shifted, repeated(builder.load(builder.gep(narrow, [j]))))
            so_far = builder.load(maxima)
            higher = builder.fcmp_ordered(">", sums, so_far)
            builder.store(builder.select(higher, sums, so_far), maxima)
        builder.store(builder.load(maxima), tile_at(best, at), align=8)
        return context.get_dummy_value()

    index = types.intp
    return types.void(best, index, wide, index, narrow, index, index), generate
