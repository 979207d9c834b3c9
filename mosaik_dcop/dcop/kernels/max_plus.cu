// The max-plus convolution of two C-ordered tables: one thread for each cell of the result.
//
// AXES is defined when this is compiled, so that the indices stay in registers. Neighbouring
// threads read neighbouring cells of `wide` and, away from its edges, the same cell of `narrow`.
// `layout` has four rows of AXES numbers: the shapes of wide, narrow and result, and the index
// of the result's first cell within the whole convolution. All three may hold a batch of tables
// of those shapes, one after the other; `cells` counts the results of the whole batch.

typedef long long Index;

extern "C" __global__ void max_plus(const double* __restrict__ wide,
                                    const double* __restrict__ narrow,
                                    const Index* __restrict__ layout,
                                    double* __restrict__ result,
                                    Index cells) {
    const double impossible = __longlong_as_double(0xfff0000000000000ULL);  // -inf
    const Index threads = (Index)gridDim.x * blockDim.x;
    for (Index cell = (Index)blockIdx.x * blockDim.x + threadIdx.x; cell < cells; cell += threads) {
        // The cells of `narrow` that have a partner in `wide` form a box.
        Index extent[AXES], step[AXES], wide_stride[AXES], narrow_stride[AXES];
        Index rest = cell, wide_at = 0, narrow_at = 0, wide_cells = 1, narrow_cells = 1, rows = 1;
#pragma unroll
        for (int axis = AXES - 1; axis >= 0; --axis) {
            const Index wide_size = layout[axis], narrow_size = layout[AXES + axis];
            const Index size = layout[2 * AXES + axis];
            const Index total = rest % size + layout[3 * AXES + axis];
            const Index low = total < wide_size ? 0 : total - wide_size + 1;
            const Index high = total < narrow_size ? total : narrow_size - 1;
            rest /= size;
            extent[axis] = high - low + 1;
            step[axis] = 0;
            wide_stride[axis] = wide_cells;
            narrow_stride[axis] = narrow_cells;
            wide_at += (total - low) * wide_cells;
            narrow_at += low * narrow_cells;
            wide_cells *= wide_size;
            narrow_cells *= narrow_size;
            if (axis < AXES - 1) rows *= extent[axis];
        }

        wide_at += rest * wide_cells;  // what is left of the cell's number is its place in the batch
        narrow_at += rest * narrow_cells;

        double best = impossible;
        for (Index row = 0; row < rows; ++row) {
            for (Index column = 0; column < extent[AXES - 1]; ++column) {
                const double sum = wide[wide_at - column] + narrow[narrow_at + column];
                best = sum > best ? sum : best;
            }
            // On to the box's next row, like an odometer.
#pragma unroll
            for (int axis = AXES - 2; axis >= 0; --axis) {
                wide_at -= wide_stride[axis];
                narrow_at += narrow_stride[axis];
                if (++step[axis] < extent[axis]) break;
                step[axis] = 0;
                wide_at += extent[axis] * wide_stride[axis];
                narrow_at -= extent[axis] * narrow_stride[axis];
            }
        }
        result[cell] = best;
    }
}
