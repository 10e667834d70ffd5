// Shrinkage in half-overlapping DCT blocks, as gpudeconv/backends/block_dct.py defines it.
#include "common.cuh"

constexpr int GROUP = 32;    // DCT blocks in a thread block: one for each lane of a warp
constexpr int RUN = VECTOR;  // coefficients, hidden units or pixels that each thread computes

// Both shared buffers hold value i of block g at [i * PITCH + g], so a warp reads a whole row of banks and one vector
// of weights. The padding lets it read a row of pixels without conflicts too.
constexpr int PITCH = GROUP + 4;

template <typename T>
struct BlockRule {
    const T *scale, *first, *first_bias, *last, *last_bias, *direct, *window;
};

// cos(k pi / 32), for a k that is known when compiling.
__device__ constexpr double cosine(int k) {
    constexpr double QUARTER[] = {1.0, 0.99518472667219689, 0.98078528040323045, 0.95694033573220886,
                                  0.92387953251128676, 0.88192126434835503, 0.83146961230254524, 0.77301045336273696,
                                  0.70710678118654752, 0.63439328416364550, 0.55557023301960222, 0.47139673682599765,
                                  0.38268343236508977, 0.29028467725446237, 0.19509032201612827, 0.09801714032956060,
                                  0.0};
    k = k % 64 > 32 ? 64 - k % 64 : k % 64;
    return k > 16 ? -QUARTER[32 - k] : QUARTER[k];
}

template <typename T, int side>
struct Dct {
    T at[side][side / 2] = {};  // the other half of a row mirrors this one, negated if the row is odd

    __device__ constexpr Dct() {
        for (int i = 0; i < side * side / 2; ++i) {
            const int k = i / (side / 2), n = i % (side / 2);
            const double norm = side == 4 ? cosine(8) : side == 8 ? 0.5 : cosine(8) / 2;
            at[k][n] = T(norm * (k ? cosine(k * (2 * n + 1) * 16 / side) : cosine(8)));
        }
    }
};

// One line's orthonormal DCT or its inverse, in registers, with the cosines in the instructions.
template <typename T, int side, bool inverse>
__device__ void transform_line(T* line, int gap) {
    constexpr Dct<T, side> dct;
    T x[side];
#pragma unroll
    for (int n = 0; n < side; ++n) x[n] = line[n * gap];
#pragma unroll
    for (int n = 0; n < side / 2; ++n) {
        T even = 0, odd = 0;
#pragma unroll
        for (int k = 0; k < side / 2; ++k) {
            even += inverse ? dct.at[2 * k][n] * x[2 * k] : dct.at[2 * n][k] * (x[k] + x[side - 1 - k]);
            odd += inverse ? dct.at[2 * k + 1][n] * x[2 * k + 1] : dct.at[2 * n + 1][k] * (x[k] - x[side - 1 - k]);
        }
        line[(inverse ? n : 2 * n) * gap] = inverse ? even + odd : even;
        line[(inverse ? side - 1 - n : 2 * n + 1) * gap] = inverse ? even - odd : odd;
    }
}

struct Place {
    int z, y, x;
};

// The 32 blocks of a group lie side by side in a box, whose absent leading axes have length 1.
template <int rank>
struct Box {
    static constexpr int SIDE = 32 >> rank, HALF = SIDE / 2, COUNT = rank > 1 ? 64 : SIDE, HIDDEN = rank == 2 ? 64 : 32;
    static constexpr int ACROSS = rank == 1 ? 32 : rank == 2 ? 8 : 4, DOWN = rank == 1 ? 1 : 4;  // in blocks
    static constexpr int WIDE = ACROSS * SIDE, TALL = rank > 1 ? DOWN * SIDE : 1, DEEP = rank > 2 ? 2 * SIDE : 1;
    static constexpr int EACH = GROUP * COUNT / THREADS;  // pixels for a thread

    __device__ static Place pixel(unsigned n) { return {int(n / (WIDE * TALL)), int(n / WIDE % TALL), int(n % WIDE)}; }
    __device__ static Place start(unsigned lane) {
        return {int(lane / (ACROSS * DOWN)) * SIDE, int(lane / ACROSS % DOWN) * SIDE, int(lane % ACROSS) * SIDE};
    }
    __device__ static int lane(Place p) {
        return ((p.z >> (5 - rank)) * DOWN + (p.y >> (5 - rank))) * ACROSS + (p.x >> (5 - rank));
    }
    __device__ static int slot(Place p) {
        return (((p.z & (SIDE - 1)) * SIDE + (p.y & (SIDE - 1))) * SIDE + (p.x & (SIDE - 1))) * PITCH + lane(p);
    }
    __device__ static Place back(int corner) {
        return {rank > 2 ? (corner >> 2) * HALF : 0, rank > 1 ? (corner >> 1 & 1) * HALF : 0, (corner & 1) * HALF};
    }
    // The part that is still covered when the box is moved back by half a block along any axis.
    __device__ static Place core() { return {rank > 2 ? DEEP - HALF : 1, rank > 1 ? TALL - HALF : 1, WIDE - HALF}; }
};

// Along every axis, in place. A warp takes one or two lines of all the blocks.
template <typename T, int rank, bool inverse>
__device__ void transform(T* w, unsigned warp) {
    constexpr int side = Box<rank>::SIDE, lines = Box<rank>::COUNT / side;
#pragma unroll
    for (int gap = 1; gap < Box<rank>::COUNT; gap *= side) {
        __syncthreads();
#pragma unroll
        for (int turn = 0; turn < lines; turn += THREADS / GROUP) {
            const unsigned line = turn + warp, first = line / gap * gap * side + line % gap;
            if (line < lines) transform_line<T, side, inverse>(w + first * PITCH, gap * PITCH);
        }
    }
    __syncthreads();
}

template <typename T, int inputs, int outputs>
__device__ Vector<T> dense(const T* values, const T* weights, Vector<T> sums) {
#pragma unroll 1
    for (int start = 0; start < inputs; start += 16, values += 16 * PITCH, weights += 16 * outputs) {
#pragma unroll
        for (int i = 0; i < 16; ++i) {
            const Vector<T> row = vector_at(weights + i * outputs);
#pragma unroll
            for (int k = 0; k < RUN; ++k) sums.at[k] += values[i * PITCH] * row.at[k];
        }
    }
    return sums;
}

// Shrinks the blocks in `w` in place, and leaves their weights in the first row of the buffer after it.
template <typename T, int rank>
__device__ void shrink_group(T* w, unsigned warp, const BlockRule<T>& rule, const T* precision) {
    constexpr int count = Box<rank>::COUNT, hidden = Box<rank>::HIDDEN;
    const int start = warp * RUN;
    T* const spare = w + 64 * PITCH;  // the levels, and then the hidden units
    Vector<T> units = {}, logits = {};

    transform<T, rank, false>(w, warp);
    if (start < count) {
        const Vector<T> scale = vector_at(rule.scale + start);
#pragma unroll
        for (int k = 0; k < RUN; ++k) {
            const T value = w[(start + k) * PITCH];
            spare[(start + k) * PITCH] = quick_log(value * value * (*precision * scale.at[k]) + T(0.25));
        }
    }
    __syncthreads();
    if (start < hidden) units = dense<T, count, hidden>(spare, rule.first + start, vector_at(rule.first_bias + start));
    if (start < count) {
        const Vector<T> direct = vector_at(rule.direct + start), bias = vector_at(rule.last_bias + start);
#pragma unroll
        for (int k = 0; k < RUN; ++k) logits.at[k] = bias.at[k] + spare[(start + k) * PITCH] * direct.at[k];
    }
    __syncthreads();  // every thread has read the levels
#pragma unroll
    for (int k = 0; k < RUN; ++k) {
        if (start < hidden) spare[(start + k) * PITCH] = fmax(units.at[k], T(0));
    }
    __syncthreads();
    T trust = 0;
    if (start < count) {
        logits = dense<T, hidden, count>(spare, rule.last + start, logits);
#pragma unroll
        for (int k = 0; k < RUN; ++k) {
            const T factor = 1 / (1 + exp2(T(-1.4426950408889634) * fmin(fmax(logits.at[k], T(-40)), T(40))));
            if (start + k > 0) w[(start + k) * PITCH] *= factor;
            else trust = factor + T(0.01);
        }
    }
    transform<T, rank, true>(w, warp);
    if (start == 0) spare[0] = trust;
    __syncthreads();
}

// A thread block shrinks its box at each of the 2^rank places that are half a block apart, and averages them in
// registers over the core that they share.
template <typename T, int rank>
__device__ void shrink_box(unsigned number, const T* x, const T* precision, T* out, Index depth, Index height,
                           Index width, Index front, Index top, Index left, const BlockRule<T>& rule) {
    using B = Box<rank>;
    constexpr int half = B::HALF, side = B::SIDE;
    const Place core = B::core();
    const unsigned across = unsigned((width + core.x - 1) / core.x), down = unsigned((height + core.y - 1) / core.y);
    const Index z = Index(number / across / down) * core.z, y = Index(number / across % down) * core.y;
    const Index column = Index(number % across) * core.x;
    T* const pixels = shared_memory<T>();
    T *const precisions = pixels + 128 * PITCH, *const window = precisions + THREADS;

    // Where each slab, row and column lies in the image, from half a block before the box. Wrapping is slow.
    Index* const slabs = reinterpret_cast<Index*>(window + 16) + half;
    Index *const rows = slabs + B::DEEP + half, *const columns = rows + B::TALL + half;
    for (int i = int(threadIdx.x) - half; i < B::WIDE; i += THREADS) {
        if (i < B::DEEP) slabs[i] = rank > 2 ? wrap(front + z + i, depth) * height * width : 0;
        if (i < B::TALL) rows[i] = rank > 1 ? wrap(top + y + i, height) * width : 0;
        if (i < half) window[i + half] = rule.window[i + half];
        columns[i] = wrap(left + column + i, width);
    }
    precisions[threadIdx.x] = 1;
    if (precision) {  // of each block at each place
        const Place p = B::start(threadIdx.x % GROUP), back = B::back(threadIdx.x / GROUP);
        const Index slab = wrap(z + p.z - back.z, depth) / half, line = wrap(y + p.y - back.y, height) / half;
        const Index row = rank > 1 ? slab * (height / half) + line : 0;
        precisions[threadIdx.x] = precision[row * (width / half) + wrap(column + p.x - back.x, width) / half];
    }
    const auto within = [](int most, Index left) { return int(left < most ? left : most); };
    const Place kept = {within(core.z, depth - z), within(core.y, height - y), within(core.x, width - column)};
    const auto address = [&](Place p) {
        return (rank > 2 ? slabs[p.z] : 0) + (rank > 1 ? rows[p.y] : 0) + columns[p.x];
    };
    T sums[B::EACH] = {}, weights[B::EACH] = {};

#pragma unroll 1
    for (int corner = 0; corner < 1 << rank; ++corner) {
        const Place back = B::back(corner);
        unsigned thread = unknown_thread();
        __syncthreads();  // the last place's pixels have been read
#pragma unroll
        for (int k = 0; k < B::EACH; ++k) {
            const Place p = B::pixel(k * THREADS + thread);
            pixels[B::slot(p)] = x[address({p.z - back.z, p.y - back.y, p.x - back.x})];
        }
        const unsigned lane = thread % GROUP;
        shrink_group<T, rank>(pixels + lane, thread / GROUP, rule, precisions + corner * GROUP + lane);
        thread = unknown_thread();
#pragma unroll
        for (int k = 0; k < B::EACH; ++k) {
            const Place pixel = B::pixel(k * THREADS + thread);
            const Place p = {pixel.z + back.z, pixel.y + back.y, pixel.x + back.x};
            if (pixel.z >= core.z || pixel.y >= core.y || pixel.x >= core.x) continue;
            T weight = pixels[64 * PITCH + B::lane(p)] * window[p.x & (side - 1)];
            if (rank > 1) weight *= window[p.y & (side - 1)];
            if (rank > 2) weight *= window[p.z & (side - 1)];
            sums[k] += weight * pixels[B::slot(p)];
            weights[k] += weight;
        }
    }
#pragma unroll
    for (int k = 0; k < B::EACH; ++k) {
        const Place p = B::pixel(k * THREADS + threadIdx.x);
        if (p.z < kept.z && p.y < kept.y && p.x < kept.x) out[address(p)] = sums[k] / weights[k];
    }
}

// Reads one image, the overlaps from the cache, and writes one. A block's side is 16, 8 or 4, by the rank. `precision`
// has a value for each block, or is null. The rule's arrays start on multiples of 16 bytes.
template <typename T>
__launch_bounds__(THREADS, sizeof(T) == 4 ? 3 : 1)
__global__ void shrink_blocks(Index planes, const T* x, const T* precision, T* out, Index depth, Index height,
                              Index width, Index rank, Index front, Index top, Index left, const T* scale,
                              const T* first, const T* first_bias, const T* last, const T* last_bias, const T* direct,
                              const T* window) {
    const Batch batch(planes);
    const Index size = depth * height * width;
    x += batch.plane * size, out += batch.plane * size, precision = batch.part(precision, size / (rank == 2 ? 16 : 8));
    scale += batch.plane * (rank > 1 ? 64 : 16), first_bias += batch.plane * (rank == 2 ? 64 : 32);
    const BlockRule<T> rule = {scale, first, first_bias, last, last_bias, direct, window};
    const unsigned box = batch.block;
    if (rank == 1) shrink_box<T, 1>(box, x, precision, out, depth, height, width, front, top, left, rule);
    else if (rank == 2) shrink_box<T, 2>(box, x, precision, out, depth, height, width, front, top, left, rule);
    else shrink_box<T, 3>(box, x, precision, out, depth, height, width, front, top, left, rule);
}
