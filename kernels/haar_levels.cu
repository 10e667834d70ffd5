// All levels of a 2-D Haar transform in one launch, for the methods that keep their coefficients. A plane's
// coefficients are each level's across, down and diagonal bands, and then the last low-pass band.
#include "common.cuh"
#include "rules.cuh"

constexpr int TILE = 32, SPAN = TILE + 15;  // a block's side, and the same with the halo of four undecimated levels

// The four bands of a cell from its corners, or for the adjoint the reverse. `taps` are the two filters.
template <typename T>
struct Cell {
    T at[4];

    __device__ Cell turned(const T* taps, bool adjoint) const {
        const T a = taps[0], b = taps[adjoint ? 2 : 1], c = taps[adjoint ? 1 : 2], d = taps[3];
        const T upper[] = {a * at[0] + b * at[1], c * at[0] + d * at[1]};
        const T lower[] = {a * at[2] + b * at[3], c * at[2] + d * at[3]};
        return {{a * upper[0] + b * lower[0], a * upper[1] + b * lower[1],
                 c * upper[0] + d * lower[0], c * upper[1] + d * lower[1]}};
    }
};

struct Tile {
    Index top, left;

    __device__ Tile(unsigned number, Index width) {
        const unsigned across = unsigned((width + TILE - 1) / TILE);
        top = Index(number / across) * TILE, left = Index(number % across) * TILE;
    }
};

// BOA's update of up to four undecimated levels: the push ahead, its analysis, momentum, shrinkage and penalty. Reads
// two images and both sets of coefficients, and writes one set. `pushed` may be null. The low-pass bands pass between
// two shared planes.
template <typename T>
__global__ void update_haar(Index planes, const T* push, const T* pushed, const T* current, T* previous, Index height,
                            Index width, Index levels, const T* taps, T momentum, const T* momentum_by_plane,
                            Index kind, const T* thresholds, T power, T* partials) {
    const Batch batch(planes);
    const Index count = height * width, pitch = (3 * levels + 1) * count;
    push = batch.part(push, count), pushed = batch.part(pushed, count);
    momentum = batch.scalar(momentum, momentum_by_plane);
    current = batch.part(current, pitch), previous = batch.part(previous, pitch);
    const Tile tile(batch.block, width);
    T *low = shared_memory<T>(), *next = low + SPAN * SPAN, penalty = 0;
    int span = TILE + (1 << levels) - 1;
    for (unsigned i = threadIdx.x; i < span * SPAN; i += THREADS) {
        const Index at = wrap(tile.top + i / SPAN, height) * width + wrap(tile.left + i % SPAN, width);
        low[i] = pushed ? (1 + momentum) * push[at] - momentum * pushed[at] : push[at];
    }
#pragma unroll 1
    for (int level = 0; level < levels; ++level, current += 3 * count, previous += 3 * count) {
        const int gap = 1 << level, bands = level + 1 < levels ? 3 : 4;
        const auto cell = [&](int i) {
            return Cell<T>{{low[i], low[i + gap], low[i + gap * SPAN], low[i + gap * SPAN + gap]}};
        };
        __syncthreads();  // this level's input is complete, and the last one's has been read
        span -= gap;
        for (unsigned i = threadIdx.x; i < span * SPAN && bands == 3; i += THREADS) {
            if (i % SPAN < span) next[i] = cell(i).turned(taps, false).at[0];
        }
#pragma unroll 1
        for (unsigned i = threadIdx.x; i < TILE * TILE; i += THREADS) {
            const Index row = tile.top + i / TILE, column = tile.left + i % TILE;
            if (row >= height || column >= width) continue;
            const Cell<T> found = cell(i / TILE * SPAN + i % TILE).turned(taps, false);
            Index at = row * width + column;
#pragma unroll
            for (int band = 0; band < 3; ++band, at += count) {
                const T t = batch.entry(thresholds, 3 * level + band), w = found.at[band + 1];
                penalty += update_coefficient(w, current[at], previous[at], momentum, int(kind), t, power);
            }
            if (bands == 4) update_coefficient(found.at[0], current[at], previous[at], momentum, KEEP, T(0), power);
        }
        T* const read = low;
        low = next, next = read;
    }
    __syncthreads();  // the sum takes the shared planes
    store_block_sum(penalty, partials);
}

// Synthesis from up to four undecimated levels. Reads the coefficients, their halos from the cache, and writes one
// image. Places count from 15 before the tile.
template <typename T>
__global__ void merge_haar(Index planes, const T* coefficients, T* out, Index height, Index width, Index levels,
                           const T* taps) {
    const Batch batch(planes);
    const Index count = height * width;
    coefficients = batch.part(coefficients, (3 * levels + 1) * count), out = batch.part(out, count);
    const Tile tile(batch.block, width);
    constexpr int HALO = SPAN - TILE;
    T *low = shared_memory<T>(), *next = low + SPAN * SPAN;
    Index *const rows = reinterpret_cast<Index*>(low + 2 * SPAN * SPAN), *const columns = rows + SPAN;
    if (threadIdx.x < SPAN) {
        rows[threadIdx.x] = wrap(tile.top + threadIdx.x - HALO, height) * width;
        columns[threadIdx.x] = wrap(tile.left + threadIdx.x - HALO, width);
    }
#pragma unroll 1
    for (int level = int(levels) - 1; level >= 0; --level) {
        const T* const details = coefficients + 3 * level * count;
        const int gap = 1 << level, first = HALO + 1 - gap;
        __syncthreads();  // the coarser level is complete, and its own input has been read
#pragma unroll 1
        for (unsigned i = first * SPAN + threadIdx.x; i < SPAN * SPAN; i += THREADS) {
            const int row = i / SPAN, column = i % SPAN;
            if (column < first) continue;
            T sum = 0;
#pragma unroll
            for (int k = 0; k < 4; ++k) {
                const int y = row - k / 2 * gap, x = column - k % 2 * gap;
                const T* const at = details + rows[y] + columns[x];
                const T smooth = level + 1 < levels ? low[y * SPAN + x] : at[3 * count];
                sum += Cell<T>{{smooth, at[0], at[count], at[2 * count]}}.turned(taps, true).at[k];
            }
            const bool inside = tile.top + row - HALO < height && tile.left + column - HALO < width;
            if (level) next[i] = sum;
            else if (inside) out[rows[row] + columns[column]] = sum;
        }
        T* const read = low;
        low = next, next = read;
    }
}

// Up to four decimated levels, from the image to the coefficients or else back. No tile needs another's pixels, so it
// reads one image and writes one. A level's low-pass band lies in shared memory at a quarter of the finer one's place.
template <typename T>
__global__ void decimated_haar(Index planes, const T* from, T* to, Index height, Index width, Index levels,
                               const T* taps, Index adjoint) {
    const Batch batch(planes);
    const Index count = height * width;
    from = batch.part(from, count), to = batch.part(to, count);
    const Tile tile(batch.block, width);
#pragma unroll 1
    for (int turn = 0; turn < levels; ++turn) {
        const int level = adjoint ? int(levels) - 1 - turn : turn, side = TILE / 2 >> level;
        const int y = threadIdx.x >> (4 - level), x = threadIdx.x & (side - 1);
        const Index row = (tile.top >> (level + 1)) + y, column = (tile.left >> (level + 1)) + x;
        const Index across = width >> (level + 1), size = count >> (2 * level + 2);
        const Index place = count - 4 * size + row * across + column;
        T *const coarse = shared_memory<T>() + side * side, *const fine = shared_memory<T>() + 4 * side * side;
        const auto pixel = [&](int k) { return (2 * row + k / 2) * width + 2 * column + k % 2; };
        const auto finer = [&](int k) { return (2 * y + k / 2) * 2 * side + 2 * x + k % 2; };
        const bool last = level + 1 == levels;
        __syncthreads();  // the level before is complete
        if (y >= side || row >= height >> (level + 1) || column >= across) continue;
        Cell<T> cell;
#pragma unroll
        for (int k = 0; k < 4; ++k) {
            if (adjoint) cell.at[k] = k || last ? from[place + (k + 3) % 4 * size] : coarse[threadIdx.x];
            else cell.at[k] = level ? fine[finer(k)] : from[pixel(k)];
        }
        cell = cell.turned(taps, adjoint);
#pragma unroll
        for (int k = 0; k < 4; ++k) {
            if (adjoint) (level ? fine[finer(k)] : to[pixel(k)]) = cell.at[k];
            else (k || last ? to[place + (k + 3) % 4 * size] : coarse[threadIdx.x]) = cell.at[k];
        }
    }
}
