// Arithmetic and reductions. Each kernel reads its inputs once and writes its output once.
#include "common.cuh"

// out = a x + b y, plus c z unless z is null
template <typename T>
__global__ void combine(Index planes, const T* x, const T* y, const T* z, T* out, Index count, T a, const T* a_by_plane,
                        T b, const T* b_by_plane, T c, const T* c_by_plane) {
    const Batch batch(planes);
    const Index at = batch.plane * count;
    a = batch.scalar(a, a_by_plane), b = batch.scalar(b, b_by_plane), c = batch.scalar(c, c_by_plane);
    FOR_EACH(i, count) out[at + i] = a * x[at + i] + b * y[at + i] + (z ? c * z[at + i] : T(0));
}

// out = (x + shift) factor
template <typename T>
__global__ void rescale(Index planes, const T* x, T* out, Index count, T shift, const T* shift_by_plane, T factor,
                        const T* factor_by_plane) {
    const Batch batch(planes);
    const Index at = batch.plane * count;
    shift = batch.scalar(shift, shift_by_plane), factor = batch.scalar(factor, factor_by_plane);
    FOR_EACH(i, count) out[at + i] = (x[at + i] + shift) * factor;
}

// Each block's share of the sum of x (y + diagonal x). The diagonal may be null.
template <typename T>
__global__ void dot(Index planes, const T* x, const T* y, Index y_pitch, const T* diagonal, Index diagonal_pitch,
                    Index count, T* partials) {
    const Batch batch(planes);
    x = batch.part(x, count), y = batch.part(y, y_pitch), diagonal = batch.part(diagonal, diagonal_pitch);
    T sum = 0;
    FOR_EACH(i, count) sum += x[i] * (diagonal ? y[i] + diagonal[i] * x[i] : y[i]);
    store_block_sum(sum, partials);
}

// The second half of every reduction, on one block for each plane. `partials` is (kernels, planes, count).
template <typename T>
__global__ void sum_partials(Index planes, const T* partials, Index kernels, Index count, T* total) {
    const Batch batch(planes);
    T sum = 0;
    for (int k = 0; k < kernels; ++k) FOR_EACH(i, count) sum += partials[(k * planes + batch.plane) * count + i];
    store_block_sum(sum, total);
}

// The dot product of each row with each of a few others, which stay in the cache. `count` is the size of the output.
template <typename T>
__global__ void row_products(Index planes, const T* rows, const T* others, T* out, Index count, Index few,
                             Index width) {
    const Batch batch(planes);
    FOR_EACH(place, count) {
        const Index i = batch.plane * count + place;
        T sum = 0;
        for (Index k = 0; k < width; ++k) sum += rows[i / few * width + k] * others[i % few * width + k];
        out[i] = sum;
    }
}

// Sorts short rows: each value goes to its rank, which it counts from the cache.
template <typename T>
__global__ void sort_rows(Index planes, const T* x, T* out, Index count, Index width) {
    const Batch batch(planes);
    FOR_EACH(i, count) {
        const Index column = i % width, row = batch.plane * count + i - column;
        Index rank = 0;
        for (int k = 0; k < width; ++k) {
            rank += k < column ? x[row + k] <= x[row + column] : x[row + k] < x[row + column];
        }
        out[row + rank] = x[row + column];
    }
}

// The first half of a conjugate-gradient step: updates the residual, and leaves each block's share of its energy.
template <typename T>
__global__ void reduce_residual(Index planes, T* residual, const T* direction, const T* response, const T* diagonal,
                                Index diagonal_pitch, const T* preconditioner, Index pitch, Index count,
                                const T* energy, const T* curvature, T* partials) {
    const Batch batch(planes);
    const Index at = batch.plane * count;
    const T step = energy[batch.plane] / (curvature[batch.plane] + T(1e-12));
    diagonal = batch.part(diagonal, diagonal_pitch), preconditioner = batch.part(preconditioner, pitch);
    T sum = 0;
    FOR_EACH(i, count) {
        const T whole = diagonal ? response[at + i] + diagonal[i] * direction[at + i] : response[at + i];
        const T rest = residual[at + i] -= step * whole;
        sum += rest * (rest * preconditioner[i]);
    }
    store_block_sum(sum, partials);
}

// The second half: moves x along the direction, and turns the direction for the energy that is left.
template <typename T>
__global__ void step_and_turn(Index planes, T* x, const T* residual, T* direction, const T* preconditioner, Index pitch,
                              Index count, const T* energy, const T* curvature, const T* left) {
    const Batch batch(planes);
    const Index at = batch.plane * count;
    const T step = energy[batch.plane] / (curvature[batch.plane] + T(1e-12));
    const T turn = left[batch.plane] / (energy[batch.plane] + T(1e-12));
    preconditioner = batch.part(preconditioner, pitch);
    FOR_EACH(i, count) {
        x[at + i] += step * direction[at + i];
        direction[at + i] = residual[at + i] * preconditioner[i] + turn * direction[at + i];
    }
}

// IGMM's state step: reads up to eight arrays and writes four. `partials` is (3, planes, blocks), for the residual's
// energy, the change in the prior's quadratic term, and the large states' log ratios.
template <typename T>
__global__ void restate(Index planes, const T* theta, T* residual, T* precision, T* direction, T* preconditioner,
                        const T* small, const T* large, const T* log_ratio, const T* passed, Index pitch, Index count,
                        Index goes_on, T least, const T* least_by_plane, T* partials) {
    const Batch batch(planes);
    passed = batch.part(passed, pitch);
    least = batch.scalar(least, least_by_plane);
    T energy = 0, change = 0, log_ratios = 0;
    FOR_EACH(place, count) {
        const Index i = batch.plane * count + place;
        const bool is_large = (theta[i] * theta[i] * (small[i] - large[i]) - log_ratio[i]) / 2 > least;
        const T following = is_large ? large[i] : small[i], pull = (following - precision[i]) * theta[i];
        const T kept = goes_on ? direction[i] - residual[i] / (passed[place] + precision[i]) : T(0);
        const T rest = residual[i] -= pull, scaling = 1 / (passed[place] + following), turned = rest * scaling + kept;
        precision[i] = following, preconditioner[i] = scaling, direction[i] = turned;
        energy += rest * turned, change += pull * theta[i], log_ratios += is_large ? log_ratio[i] : T(0);
    }
    store_block_sum(energy, partials);
    __syncthreads();
    store_block_sum(change, partials + gridDim.x);
    __syncthreads();
    store_block_sum(log_ratios, partials + 2 * Index(gridDim.x));
}

// Advances BOA's kept objective and the rows (steps since a restart, next momentum).
template <typename T>
__global__ void guard_momentum(Index planes, const T* terms, const T* misfit, const T* penalty, const T* kept,
                               const T* state, T* next_kept, T* next) {
    const Batch batch(planes);
    if (threadIdx.x > 0) return;
    const unsigned plane = batch.plane;
    const T objective = terms[plane] * misfit[plane] + batch.entry(terms, 1) * penalty[plane] + batch.entry(terms, 2);
    const bool rose = batch.entry(state, 1) > 0 && objective > kept[plane];
    const T age = rose ? -1 : state[plane] + 1;
    next_kept[plane] = rose ? kept[plane] : objective;
    next[plane] = age, batch.entry(next, 1) = rose ? -1 : age / (age + 3);
}
