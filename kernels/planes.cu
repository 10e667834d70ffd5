// One undecimated wavelet level over the last two axes, for short filters.
// `taps` holds the low-pass filter and then the high-pass one.
#include "common.cuh"
#include "rules.cuh"

template <typename T>
struct Bands {
    T smooth, across, down, diagonal;
};

template <typename T>
__device__ Bands<T> analyse_at(const T* x, Index i, Index height, Index width, const T* taps, int length,
                               Index dilation) {
    const Index line = i / width, column = i - line * width, row = line % height;
    const T* plane = x + (line - row) * width;
    Bands<T> bands = {0, 0, 0, 0};
    for (int j = 0; j < length; ++j) {
        const T* source = plane + wrap(row + j * dilation, height) * width;
        T low = 0, high = 0;
        for (int k = 0; k < length; ++k) {
            const T value = source[wrap(column + k * dilation, width)];
            low += taps[k] * value;
            high += taps[length + k] * value;
        }
        bands.smooth += taps[j] * low;
        bands.across += taps[j] * high;
        bands.down += taps[length + j] * low;
        bands.diagonal += taps[length + j] * high;
    }
    return bands;
}

// The low-pass band. Reads one image and writes one.
template <typename T>
__global__ void lowpass_planes(Index planes, const T* x, T* out, Index count, Index height, Index width, const T* taps,
                               Index length, Index dilation) {
    const Batch batch(planes);
    x = batch.part(x, count), out = batch.part(out, count);
    FOR_EACH(i, count) out[i] = analyse_at(x, i, height, width, taps, int(length), dilation).smooth;
}

// BOA's update of a level: analysis, momentum, shrinkage and penalty. Reads seven images and writes four.
template <typename T>
__global__ void update_plane(Index planes, const T* push, T* low, const T* current, T* previous, Index pitch,
                             Index start, Index height, Index width, const T* taps, Index length, Index dilation,
                             T momentum, const T* momentum_by_plane, Index kind, const T* thresholds, T power,
                             T* partials) {
    const Batch batch(planes);
    const Index count = height * width;
    current = batch.part(current, pitch) + start, previous = batch.part(previous, pitch) + start;
    push = batch.part(push, count), low = batch.part(low, count), momentum = batch.scalar(momentum, momentum_by_plane);
    const T across_t = batch.entry(thresholds, 0), down_t = batch.entry(thresholds, 1);
    const T diagonal_t = batch.entry(thresholds, 2);
    T penalty = 0;
    FOR_EACH(i, count) {
        const Bands<T> bands = analyse_at(push, i, height, width, taps, int(length), dilation);
        const Index j = i + count, k = j + count;
        low[i] = bands.smooth;
        penalty += update_coefficient(bands.across, current[i], previous[i], momentum, int(kind), across_t, power);
        penalty += update_coefficient(bands.down, current[j], previous[j], momentum, int(kind), down_t, power);
        penalty += update_coefficient(bands.diagonal, current[k], previous[k], momentum, int(kind), diagonal_t, power);
    }
    store_block_sum(penalty, partials);
}

// Synthesis of a level from its low-pass band and three consecutive details. Reads four images and writes one.
template <typename T>
__global__ void merge_plane(Index planes, T* out, const T* low, Index low_pitch, Index low_start, const T* details,
                            Index pitch, Index start, Index height, Index width, const T* taps, Index length,
                            Index dilation) {
    const Batch batch(planes);
    const Index count = height * width;
    out = batch.part(out, count), low = batch.part(low, low_pitch) + low_start;
    details = batch.part(details, pitch) + start;
    FOR_EACH(i, count) {
        const Index row = i / width, column = i - row * width;
        T sum = 0;
        for (int j = 0; j < length; ++j) {
            const Index line = wrap(row - j * dilation, height) * width;
            for (int k = 0; k < length; ++k) {
                const Index at = line + wrap(column - k * dilation, width);
                const T upper = taps[k] * low[at] + taps[length + k] * details[at];
                const T lower = taps[k] * details[count + at] + taps[length + k] * details[2 * count + at];
                sum += taps[j] * upper + taps[length + j] * lower;
            }
        }
        out[i] = sum;
    }
}

template <typename T>
__device__ void filter_pair(const T* line, int gap, const T* taps, int length, T& low, T& high) {
    low = high = 0;
    for (int k = 0; k < length; ++k) {
        low += taps[k] * line[k * gap];
        high += taps[length + k] * line[k * gap];
    }
}

template <typename T>
__device__ T adjoint_pair(const T* low, const T* high, int gap, const T* taps, int length) {
    T sum = 0;
    for (int k = 0; k < length; ++k) sum += taps[k] * low[-k * gap] + taps[length + k] * high[-k * gap];
    return sum;
}

// Analysis, shrinkage and synthesis of a level, with the bands only ever in shared memory. Reads the image (and
// the guide and the restored low-pass band, if given) and writes one image.
//
// A block takes `tile_width` neighbouring columns, so that reads coalesce, of `tile_height` rows that lie `dilation`
// apart, so that the vertical halo is one row for each tap at any level.
template <typename T>
__global__ void shrink_planes(Index planes, const T* x, const T* guide, const T* coarse, T* out, Index count,
                              Index height, Index width, const T* taps, Index length, Index dilation, Index tile_height,
                              Index tile_width, Index shrinks_smooth, Index kind, const T* thresholds, T power) {
    const Batch batch(planes);
    const int smooth_kind = shrinks_smooth ? int(kind) : KEEP, first = int(shrinks_smooth);
    const T smooth_t = batch.entry(thresholds, 0), across_t = batch.entry(thresholds, first);
    const T down_t = batch.entry(thresholds, first + 1), diagonal_t = batch.entry(thresholds, first + 2);
    const int n = int(length), gap = int(dilation), reach = (n - 1) * gap, columns = int(tile_width);
    const int rows = int(tile_height) + n - 1, wide = columns + 2 * reach, middle = columns + reach;
    const unsigned tiles_across = unsigned((width + columns - 1) / columns);
    const unsigned tiles_down = unsigned((height + tile_height * gap - 1) / (tile_height * gap));
    const unsigned strip = batch.block / tiles_across, chain = strip / tiles_down;
    const Index plane = batch.plane * count + Index(chain / gap) * height * width;
    const Index left = Index(batch.block % tiles_across) * columns - reach;
    const Index top = chain % gap + (strip % tiles_down * tile_height - (n - 1)) * gap;
    T* bands = shared_memory<T>();          // 4 × rows × middle
    T* halves = bands + 4 * rows * middle;  // 2 × rows × wide for the image, and the same for the guide

    for (int i = threadIdx.x; i < (guide ? 2 : 1) * rows * wide; i += THREADS) {
        const int line = i / wide, of_guide = line >= rows, row = line - of_guide * rows;
        const T* source = (of_guide ? guide : x) + plane + wrap(left + i % wide, width);
        T low = 0, high = 0;
        for (int k = 0; k < n; ++k) {
            const T value = source[wrap(top + Index(row + k) * gap, height) * width];
            low += taps[k] * value;
            high += taps[n + k] * value;
        }
        halves[i + of_guide * rows * wide] = low;
        halves[i + (of_guide + 1) * rows * wide] = high;
    }
    __syncthreads();  // the vertical halves are complete

    for (int i = threadIdx.x; i < 2 * rows * middle; i += THREADS) {
        const int line = i / middle, column = i % middle, lower = line >= rows;
        T low, high;
        filter_pair(halves + line * wide + column, gap, taps, n, low, high);
        T low_guide = low, high_guide = high;
        if (guide) filter_pair(halves + (line + 2 * rows) * wide + column, gap, taps, n, low_guide, high_guide);
        if (coarse && !lower) {
            bands[i] = coarse[plane + wrap(top + Index(line) * gap, height) * width + wrap(left + column, width)];
        } else {
            bands[i] = shrunk(int(lower ? kind : smooth_kind), low, low_guide, lower ? down_t : smooth_t, power);
        }
        bands[i + 2 * rows * middle] = shrunk(int(kind), high, high_guide, lower ? diagonal_t : across_t, power);
    }
    __syncthreads();  // the bands are complete, and the halves may be overwritten

    for (int i = threadIdx.x; i < 2 * rows * columns; i += THREADS) {
        const T* low = bands + i / columns * middle + i % columns + reach;
        halves[i] = adjoint_pair(low, low + 2 * rows * middle, gap, taps, n);
    }
    __syncthreads();  // the merged halves are complete

    for (int i = (n - 1) * columns + threadIdx.x; i < rows * columns; i += THREADS) {
        const Index row = top + Index(i / columns) * gap, column = left + reach + i % columns;
        if (row < height && column < width) {
            out[plane + row * width + column] = adjoint_pair(halves + i, halves + i + rows * columns, columns, taps, n);
        }
    }
}
