// Shrinkage in half-overlapping DCT blocks, as gpudeconv/backends/block_dct.py defines it.
#include "common.cuh"

constexpr int GROUP = 32;  // DCT blocks in a thread block: one for each lane of a warp
constexpr int OWN = 8;     // coefficients, hidden units or pixels that each thread computes

// Each of three shared buffers holds value i of block g at [i * PITCH + g], so a warp reads a whole row of banks and
// one weight. The padding lets it read a row of pixels without conflicts too; doubles leave no room for that.
template <typename T>
constexpr int PITCH = sizeof(T) == 4 ? GROUP + 4 : GROUP;

template <typename T>
struct BlockRule {
    const T *dct, *scale, *first, *first_bias, *last, *last_bias, *direct;
    int hidden, side, count;
};

template <typename T>
__device__ void dense(const T* inputs, int count, const T* weights, int outputs, const T* bias, int first,
                      T (&sums)[OWN]) {
#pragma unroll
    for (int k = 0; k < OWN; ++k) sums[k] = bias[first + k];
#pragma unroll 4
    for (int i = 0; i < count; ++i) {
        const T input = inputs[i * PITCH<T>];
#pragma unroll
        for (int k = 0; k < OWN; ++k) sums[k] += input * weights[i * outputs + first + k];
    }
}

// Applies the DCT or its inverse along every axis, going back and forth between two buffers; ends in `from`.
template <typename T>
__device__ void transform(T*& from, T*& to, const BlockRule<T>& rule, bool inverse, int first) {
    const int side = rule.side, lines = rule.count / side, by_output = inverse ? 1 : side, by_input = inverse ? side : 1;
#pragma unroll 1
    for (int done = 1; done < rule.count; done *= side) {
        __syncthreads();
#pragma unroll 1
        for (int i = first; i < first + OWN && i < rule.count; ++i) {
            const int line = i % lines, output = i / lines;  // the transformed axis moves from last to first
            T sum = 0;
            for (int k = 0; k < side; ++k) {
                sum += rule.dct[output * by_output + k * by_input] * from[(line * side + k) * PITCH<T>];
            }
            to[i * PITCH<T>] = sum;
        }
        T* const written = to;
        to = from;
        from = written;
    }
}

// Shrinks the blocks in the first buffer in place, and leaves their weights in the third buffer's first row.
template <typename T>
__device__ void shrink_group(const BlockRule<T>& rule, T precision) {
    constexpr int P = PITCH<T>;
    const int own = threadIdx.x / GROUP * OWN;
    const bool busy = own < rule.count;
    T* w = shared_memory<T>() + threadIdx.x % GROUP;
    T* spare = w + 64 * P;
    T* const units = w + 128 * P;
    T outputs[OWN];

    transform(w, spare, rule, false, own);
    __syncthreads();  // the last pass has read `spare`, which now takes the levels
    for (int i = own; busy && i < own + OWN; ++i) {
        spare[i * P] = log(w[i * P] * w[i * P] * (precision * rule.scale[i]) + T(0.25));
    }
    __syncthreads();
    if (own < rule.hidden) {
        dense(spare, rule.count, rule.first, rule.hidden, rule.first_bias, own, outputs);
#pragma unroll
        for (int k = 0; k < OWN; ++k) units[(own + k) * P] = fmax(outputs[k], T(0));
    }
    __syncthreads();
    T trust = 0;
    if (busy) {
        dense(units, rule.hidden, rule.last, rule.count, rule.last_bias, own, outputs);
#pragma unroll
        for (int k = 0; k < OWN; ++k) {
            const T logit = fmin(fmax(outputs[k] + spare[(own + k) * P] * rule.direct[own + k], T(-40)), T(40));
            const T factor = 1 / (1 + exp2(T(-1.4426950408889634) * logit));
            if (own + k > 0) w[(own + k) * P] *= factor;
            else trust = factor + T(0.01);
        }
    }
    __syncthreads();  // every thread has read the hidden units, whose first row now takes the blocks' weights
    if (own == 0) units[0] = trust;
    transform(w, spare, rule, true, own);
    __syncthreads();
}

struct Place {
    int z, y, x;
};

// The 32 blocks of a group lie side by side in a box, whose absent leading axes have length 1.
struct Box {
    Place block, blocks;  // a block's sides, and how many blocks lie along each axis

    __device__ Place pixel(int number) const {
        const int wide = block.x * blocks.x, tall = block.y * blocks.y;
        return {number / (wide * tall), number / wide % tall, number % wide};
    }
    __device__ int lane(Place p) const { return (p.z / block.z * blocks.y + p.y / block.y) * blocks.x + p.x / block.x; }
    __device__ Place start(int lane) const {
        return {lane / (blocks.x * blocks.y) * block.z, lane / blocks.x % blocks.y * block.y, lane % blocks.x * block.x};
    }
    __device__ int within(Place p) const { return (p.z % block.z * block.y + p.y % block.y) * block.x + p.x % block.x; }
    // The part that is still covered when the box is moved back by half a block along any axis.
    __device__ Place core() const {
        return {block.z * blocks.z - block.z / 2, block.y * blocks.y - block.y / 2, block.x * blocks.x - block.x / 2};
    }
};

// A thread block shrinks its box at each of the 2^rank places that are half a block apart, and averages them in
// registers over the core that they share. With the rank known, its divisions are shifts.
template <typename T, int rank>
__device__ void shrink_box(unsigned number, const T* x, const T* precision, T* out, Index depth, Index height,
                           Index width, Index front, Index top, Index left, BlockRule<T> rule, const T* window) {
    constexpr int side = 32 >> rank, half = side / 2, count = rank > 1 ? 64 : side;
    const Box box = {{rank > 2 ? side : 1, rank > 1 ? side : 1, side},
                     {rank > 2 ? 2 : 1, rank > 1 ? 4 : 1, rank > 2 ? 4 : rank > 1 ? 8 : 32}};
    rule.side = side;
    rule.count = count;
    const Place core = box.core();
    const unsigned across = unsigned((width + core.x - 1) / core.x), down = unsigned((height + core.y - 1) / core.y);
    const Index z = Index(number / across / down) * core.z, y = Index(number / across % down) * core.y;
    const Index column = Index(number % across) * core.x;
    const auto address = [&](int dz, int dy, int dx) {
        const Index line = wrap(front + z + dz, depth) * height + wrap(top + y + dy, height);
        return line * width + wrap(left + column + dx, width);
    };
    const auto is_kept = [&](Place p) {
        return p.z < core.z && p.y < core.y && p.x < core.x && z + p.z < depth && y + p.y < height && column + p.x < width;
    };
    T* const pixels = shared_memory<T>();
    T sums[OWN] = {}, weights[OWN] = {};

#pragma unroll 1
    for (int corner = 0; corner < 1 << rank; ++corner) {
        const Place back = {corner / 4 * half, corner / 2 % 2 * half, corner % 2 * half};
        __syncthreads();  // the last place's pixels have been gathered
#pragma unroll 1
        for (int i = threadIdx.x; i < GROUP * count; i += THREADS) {
            const Place p = box.pixel(i);
            pixels[box.within(p) * PITCH<T> + box.lane(p)] = x[address(p.z - back.z, p.y - back.y, p.x - back.x)];
        }
        T own_precision = 1;
        if (precision) {
            const Place p = box.start(threadIdx.x % GROUP);
            const Index slab = wrap(z + p.z - back.z, depth) / half, line = wrap(y + p.y - back.y, height) / half;
            const Index row = rank > 1 ? slab * (height / half) + line : 0;
            own_precision = precision[row * (width / half) + wrap(column + p.x - back.x, width) / half];
        }
        shrink_group(rule, own_precision);
#pragma unroll
        for (int k = 0; k < OWN; ++k) {
            const Place own = box.pixel(k * THREADS + threadIdx.x), p = {own.z + back.z, own.y + back.y, own.x + back.x};
            if (!is_kept(own)) continue;
            T weight = pixels[128 * PITCH<T> + box.lane(p)] * window[p.x % side];
            if (rank > 1) weight *= window[p.y % side];
            if (rank > 2) weight *= window[p.z % side];
            sums[k] += weight * pixels[box.within(p) * PITCH<T> + box.lane(p)];
            weights[k] += weight;
        }
    }
#pragma unroll
    for (int k = 0; k < OWN; ++k) {
        const Place p = box.pixel(k * THREADS + threadIdx.x);
        if (is_kept(p)) out[address(p.z, p.y, p.x)] = sums[k] / weights[k];
    }
}

// Reads one image, the overlaps from the cache, and writes one. A block's side is 16, 8 or 4, by the rank. `precision`
// has a value for each block, or is null.
template <typename T>
__global__ void shrink_blocks(Index planes, const T* x, const T* precision, T* out, Index depth, Index height,
                              Index width, Index rank, Index front, Index top, Index left, Index hidden, const T* dct,
                              const T* scale, const T* first, const T* first_bias, const T* last, const T* last_bias,
                              const T* direct, const T* window) {
    const Batch batch(planes);
    const Index size = depth * height * width;
    x += batch.plane * size, out += batch.plane * size, precision = batch.part(precision, size / (rank == 2 ? 16 : 8));
    scale += batch.plane * (rank > 1 ? 64 : 16), first_bias += batch.plane * hidden;
    const BlockRule<T> rule = {dct, scale, first, first_bias, last, last_bias, direct, int(hidden), 0, 0};
    const unsigned box = batch.block;
    if (rank == 1) shrink_box<T, 1>(box, x, precision, out, depth, height, width, front, top, left, rule, window);
    else if (rank == 2) shrink_box<T, 2>(box, x, precision, out, depth, height, width, front, top, left, rule, window);
    else shrink_box<T, 3>(box, x, precision, out, depth, height, width, front, top, left, rule, window);
}
