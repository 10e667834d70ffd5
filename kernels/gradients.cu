// The pull of a plane's strong gradients, as `Backend.gradient_pull` defines it.
#include "common.cuh"

// Reads two images and writes one; a pixel's six neighbours come from the cache.
template <typename T>
__global__ void gradient_pull(Index planes, const T* x, const T* added, T* out, Index height, Index width, T threshold,
                              const T* threshold_by_plane, T factor, const T* factor_by_plane) {
    const Batch batch(planes);
    threshold = batch.scalar(threshold, threshold_by_plane), factor = batch.scalar(factor, factor_by_plane);
    const Index count = height * width, at = batch.plane * count;
    x += at;
    const auto strong = [=](T down, T across) { return T(down * down + across * across > threshold); };
    FOR_EACH(i, count) {
        const Index column = i % width, row = i - column;
        const Index above = (row ? row : count) - width, below = row + width < count ? row + width : 0;
        const Index left = (column ? column : width) - 1, right = column + 1 < width ? column + 1 : 0;
        const T here = x[i], down = x[below + column] - here, across = x[row + right] - here;
        const T upper = x[above + column], before = x[row + left];
        const T pull = strong(here - upper, x[above + right] - upper) * (here - upper) +
                       strong(x[below + left] - before, here - before) * (here - before) -
                       strong(down, across) * (down + across);
        out[at + i] = added[at + i] + factor * pull;
    }
}
