// Between a stack and its copy of half the size, whose sides are the ones given. A thread takes a cell of 2 × 2 × 2.
#include "photons.cuh"

struct Octant {
    Index depth, height, width, z, y, x;

    __device__ Octant(Index i, Index depth, Index height, Index width) : depth(depth), height(height), width(width) {
        const Index row = i / width;
        x = i - row * width, z = row / height, y = row - z * height;
    }

    // Where a pair of its voxels lies among the large stack's pairs. Bits 1 and 0 choose the slice and the row.
    __device__ Index pair(int corner) const {
        return ((2 * z + corner / 2) * 2 * height + 2 * y + corner % 2) * width + x;
    }

    // That pair, interpolated in the small stack.
    template <typename T>
    __device__ void between(const T* small, int corner, T (&values)[2]) const {
        const Index beyond = beside(z, corner / 2 * 2 - 1, depth), other = beside(y, corner % 2 * 2 - 1, height);
        T line[3];
#pragma unroll
        for (int k = 0; k < 3; ++k) {
            const T* const column = small + beside(x, k - 1, width);
            const T near = column[(z * height + other) * width] + column[(beyond * height + y) * width];
            line[k] = 9 * column[(z * height + y) * width] + 3 * near + column[(beyond * height + other) * width];
        }
        values[0] = (3 * line[1] + line[0]) * T(1.0 / 64), values[1] = (3 * line[1] + line[2]) * T(1.0 / 64);
    }
};

// Each cell's mean of x times / over. Either factor may be null.
template <typename T>
__global__ void halved(Index planes, const T* x, const T* times, Index times_pitch, const T* over, Index over_pitch,
                       T* out, Index depth, Index height, Index width) {
    const Batch batch(planes);
    const Index count = depth * height * width;
    x = batch.part(x, 8 * count), times = batch.part(times, times_pitch), over = batch.part(over, over_pitch);
    FOR_EACH(i, count) {
        const Octant cell(i, depth, height, width);
        T sum = 0;
#pragma unroll
        for (int k = 0; k < 8; ++k) {
            const Index at = 2 * cell.pair(k / 2) + k % 2;
            const T value = times ? x[at] * times[at] : x[at];
            sum += over ? value / over[at] : value;
        }
        out[batch.plane * count + i] = sum / 8;
    }
}

template <typename T>
__global__ void doubled(Index planes, const T* x, T* out, Index depth, Index height, Index width) {
    const Batch batch(planes);
    const Index count = depth * height * width;
    x = batch.part(x, count), out = batch.part(out, 8 * count);
    FOR_EACH(i, count) {
        const Octant cell(i, depth, height, width);
#pragma unroll 1
        for (int corner = 0; corner < 4; ++corner) {
            T values[2];
            cell.between(x, corner, values);
            out[2 * cell.pair(corner)] = values[0], out[2 * cell.pair(corner) + 1] = values[1];
        }
    }
}

// A multiplicative step less its smooth part, which is given at half the size. Reads four images and writes two.
template <typename T>
__global__ void deflated_step(Index planes, const T* ahead, const T* correction, const T* scale, Index pitch,
                              const T* smooth, const T* previous, T* estimate, T* further, Index depth, Index height,
                              Index width, T least, T most, T momentum, const T* momentum_by_plane) {
    const Batch batch(planes);
    const Index count = depth * height * width;
    scale = batch.part(scale, pitch), smooth = batch.part(smooth, count);
    momentum = batch.scalar(momentum, momentum_by_plane);
    FOR_EACH(i, count) {
        const Octant cell(i, depth, height, width);
#pragma unroll 1
        for (int corner = 0; corner < 4; ++corner) {
            T less[2];
            cell.between(smooth, corner, less);
#pragma unroll
            for (int k = 0; k < 2; ++k) {
                const Index pixel = 2 * cell.pair(corner) + k, at = batch.plane * 8 * count + pixel;
                const T change = fmin(fmax(1 + scale[pixel] * correction[at] - less[k], least), most);
                const T updated = positive(ahead[at] * change);
                estimate[at] = updated;
                further[at] = led(updated, previous[at], momentum);
            }
        }
    }
}
