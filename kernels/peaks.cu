// The test for peaks that a blur cannot have made, as gpudeconv/backends/peaks.py defines it.
#include "common.cuh"

// The mean magnitude in each cell of rows x side pixels. Reads one image.
template <typename T>
__global__ void pool_magnitudes(Index planes, const T* x, Index size, Index pitch, T* out, Index count, Index across,
                                Index rows, Index side) {
    const Batch batch(planes);
    FOR_EACH(cell, count) {
        const T* const corner = x + batch.plane * size + cell / across * rows * pitch + cell % across * side;
        T sum = 0;
        for (int y = 0; y < rows; ++y) {
            for (int column = 0; column < side; ++column) sum += fabs(corner[y * pitch + column]);
        }
        out[batch.plane * count + cell] = sum / T(rows * side);
    }
}

__device__ inline int stepped(int i, int step, int n) {
    return i + step >= 0 && i + step < n ? i + step : n > 1 ? i - step : i;
}

// A plane, negated if the peak in question is a pit.
template <typename T>
struct Relief {
    const T* values;
    int rows, width;
    T way;

    __device__ T at(int y, int x, int down, int across) const {
        return way * values[Index(stepped(y, down, rows)) * width + stepped(x, across, width)];
    }
    __device__ T lowest(int y, int x) const {
        T least = at(y, x, 0, 0);
#pragma unroll 1
        for (int k = 0; k < 9; ++k) least = fmin(least, at(y, x, k / 3 - 1, k % 3 - 1));
        return least;
    }
};

template <typename T>
__device__ T cut(const Relief<T>& v, int y, int x, T size, T noise, T leak, T least, T zero, T shot) {
    const T centre = v.at(y, x, 0, 0), lowest = v.lowest(y, x);
    T base = lowest, outer = lowest;
#pragma unroll 1
    for (int k = 0; k < 9; ++k) {
        const T near = v.lowest(stepped(y, k / 3 - 1, v.rows), stepped(x, k % 3 - 1, v.width));
        base = fmax(base, near), outer = fmin(outer, near);
    }
    T ring = outer;
#pragma unroll 1
    for (int k = 0; k < 25; ++k) {
        const int down = k / 5 - 2, across = k % 5 - 2;
        if (across * across == 4 || (down * down == 4 && v.rows > 1)) ring = fmax(ring, v.at(y, x, down, across));
    }
    const auto halo_along = [&](int down, int across) {
        const T one = v.at(y, x, -down, -across), other = v.at(y, x, down, across);
        return fmin(one / 2 + other / 2 - base, 4 * (fmin(one, other) - base));
    };
    const T halo = v.rows > 1 ? fmin(halo_along(0, 1), halo_along(1, 0)) : halo_along(0, 1);
    const T height = centre - base;
    noise = fmax(noise, shot * sqrt(fmax(v.way * base - zero, T(0))));
    noise = fmax(noise, fmin(shot, sqrt(least / 3)) * sqrt(height));
    const T light = ring - base < T(0.35) * height ? 8 * (halo - 4 * noise) : 4 * (lowest - outer - 2 * noise);
    const T doubt = fmin(fmax(light, T(0)), height / 2);
    const T bar = 6 * noise + leak * fmax(height, (ring - base) / 2) + doubt;
    return v.way * (size > bar && height > fmax(size / 2, least) ? base : centre);
}

// Reads two images and writes one. Few pixels pass the first test, so the rest of the work is next to nothing.
template <typename T>
__global__ void cut_peaks(Index planes, const T* values, T* out, Index rows, Index width, const T* residual, Index size,
                          Index pitch, const T* noise, Index down, Index across, Index side, const T* factors, T leak,
                          const T* leak_by_plane, const T* least, const T* zero, const T* shot) {
    const Batch batch(planes);
    leak = batch.scalar(leak, leak_by_plane);
    values = batch.part(values, rows * width), out = batch.part(out, rows * width);
    residual = batch.part(residual, size), noise = batch.part(noise, down * across);
    const T factor = factors[batch.plane], plane_least = least[batch.plane];
    const T plane_zero = zero[batch.plane], plane_shot = shot[batch.plane];
    FOR_EACH(i, rows * width) {
        const Index y = i / width, x = i % width, row = y / side, column = x / side;
        const T departure = residual[y * pitch + x];
        const T local = noise[(row < down ? row : down - 1) * across + (column < across ? column : across - 1)];
        const Relief<T> relief = {values, int(rows), int(width), T(departure > 0 ? 1 : -1)};
        const bool large = fabs(departure) > 6 * local;
        out[i] = values[i];
        if (large) {
            out[i] = cut(relief, int(y), int(x), fabs(departure) * factor, local * factor, leak, plane_least,
                         plane_zero, plane_shot);
        }
    }
}
