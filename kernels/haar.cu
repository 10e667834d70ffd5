// Undecimated 2-D Haar shrinkage with up to four levels, in one pass over the image.
#include "common.cuh"
#include "rules.cuh"

// What the soft, hard or garrote rule takes from a coefficient. It has no branch, since it stands here a hundred times.
template <typename T>
__device__ T taken(int kind, T w, T t) {
    const T beyond = kind == GARROTE ? t * t / w : kind == SOFT ? copysign(t, w) : T(0);
    return fabs(w) > t ? beyond : w;
}

// A block takes a square tile. It goes down through the low-pass bands in three shared planes, and comes up again
// recomputing the details from them. Only the change that shrinkage makes is synthesised, since the frame is tight.
// Places count from the tile's corner, and reach 15 before it.
template <typename T>
struct HaarTile {
    static constexpr int SIDE = sizeof(T) == 4 ? 32 : 16, HALO = 15, PITCH = SIDE + 2 * HALO - 1;
    static constexpr int CELLS = ((SIDE + HALO) * (SIDE + HALO) + THREADS - 1) / THREADS;  // for each thread

    const T* x;
    Index height, width, top, left;

    // Level 0 has no band in shared memory, so its change goes where level 2's is no longer needed.
    __device__ T& at(int level, int row, int column) const {
        return shared_memory<T>()[((level ? level - 1 : 1) * PITCH + row + HALO) * PITCH + column + HALO];
    }

    __device__ void read_cell(int level, int row, int column, T (&cell)[4]) const {
        if (level) {
#pragma unroll
            for (int k = 0; k < 4; ++k) cell[k] = at(level, row + (k / 2 << level), column + (k % 2 << level));
            return;
        }
        const Index line = wrap(top + row, height), first = wrap(left + column, width);
#pragma unroll
        for (int k = 0; k < 4; ++k) cell[k] = x[beside(line, k / 2, height) * width + beside(first, k % 2, width)];
    }

    __device__ void lowpass(int level, int halo) const {
        const int span = SIDE + 2 * halo + 1 - (2 << level);
        for (int i = threadIdx.x; i < span * span; i += THREADS) {
            T cell[4];
            read_cell(level, i / span - halo, i % span - halo, cell);
            at(level + 1, i / span - halo, i % span - halo) = T(0.25) * ((cell[0] + cell[1]) + (cell[2] + cell[3]));
        }
        __syncthreads();
    }

    // Replaces a level's band by the change to it. Each cell gives back to its own four corners, one at a time.
    template <int level>
    __device__ void come_up(bool deepest, int kind, T across_t, T down_t, T diagonal_t) const {
        constexpr int gap = 1 << level, before = 2 * gap - 1, span = SIDE + before;
        T gifts[CELLS][4];
#pragma unroll
        for (int k = 0; k < CELLS; ++k) {
            const int i = k * THREADS + threadIdx.x, row = i / span - before, column = i % span - before;
            if (i >= span * span) continue;
            T c[4];
            read_cell(level, row, column, c);
            const auto change = [&](T sum, T t) { return -taken(kind, sum / 4, t); };
            const T across = change((c[0] - c[1]) + (c[2] - c[3]), across_t);
            const T down = change((c[0] + c[1]) - (c[2] + c[3]), down_t);
            const T diagonal = change((c[0] - c[1]) - (c[2] - c[3]), diagonal_t);
            const T smooth = deepest ? T(0) : at(level + 1, row, column);
            gifts[k][0] = (smooth + down) + (across + diagonal);
            gifts[k][1] = (smooth + down) - (across + diagonal);
            gifts[k][2] = (smooth - down) + (across - diagonal);
            gifts[k][3] = (smooth - down) - (across - diagonal);
        }
#pragma unroll
        for (int corner = 0; corner < 4; ++corner) {
            __syncthreads();
#pragma unroll
            for (int k = 0; k < CELLS; ++k) {
                const int i = k * THREADS + threadIdx.x;
                const int row = i / span - before + corner / 2 * gap, column = i % span - before + corner % 2 * gap;
                if (i >= span * span || row >= SIDE || column >= SIDE) continue;
                at(level, row, column) = (corner ? at(level, row, column) : T(0)) + gifts[k][corner] / 4;
            }
        }
        __syncthreads();
    }
};

// Reads one image, whose halo comes from the cache, and writes one. The thresholds are across, down and diagonal for
// each level. The rule is soft, hard or garrote.
template <typename T>
__global__ void shrink_haar(Index planes, const T* x, T* out, Index height, Index width, Index levels, Index rule,
                            const T* thresholds) {
    const Batch batch(planes);
    x = batch.part(x, height * width), out = batch.part(out, height * width);
    const auto t = [&](int band) { return batch.entry(thresholds, band); };
    constexpr int SIDE = HaarTile<T>::SIDE;
    const unsigned tiles_across = unsigned((width + SIDE - 1) / SIDE);
    const HaarTile<T> tile = {x, height, width, Index(batch.block / tiles_across) * SIDE,
                              Index(batch.block % tiles_across) * SIDE};
    const int kind = int(rule);
    for (int level = 0; level + 1 < levels; ++level) tile.lowpass(level, (1 << levels) - 1);
    if (levels > 3) tile.template come_up<3>(true, kind, t(9), t(10), t(11));
    if (levels > 2) tile.template come_up<2>(levels == 3, kind, t(6), t(7), t(8));
    if (levels > 1) tile.template come_up<1>(levels == 2, kind, t(3), t(4), t(5));
    tile.template come_up<0>(levels == 1, kind, t(0), t(1), t(2));
    for (int i = threadIdx.x; i < SIDE * SIDE; i += THREADS) {
        const Index row = tile.top + i / SIDE, column = tile.left + i % SIDE, pixel = row * width + column;
        if (row < height && column < width) out[pixel] = x[pixel] + tile.at(0, i / SIDE, i % SIDE);
    }
}
