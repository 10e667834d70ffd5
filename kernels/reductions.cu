// Reductions of whole planes, each spread over many blocks. Every value is read once.
//
// A block leaves one partial result. The same kernel then reduces a plane's partial results, on one block.
#include "common.cuh"

enum Reduction { TOTAL, HIGHEST, LOWEST };

// As in NumPy, an extreme is NaN if any value is.
template <typename T>
__device__ T joined(Index reduction, T one, T other) {
    if (reduction == TOTAL) return one + other;
    const bool wins = reduction == HIGHEST ? one > other : one < other;
    return wins || one != one ? one : other;
}

// Needs THREADS values of shared memory.
template <typename T>
__global__ void reduce(Index planes, const T* x, Index count, Index reduction, T* partials) {
    const Batch batch(planes);
    x = batch.part(x, count);
    T result = reduction == TOTAL ? T(0) : x[0];
#pragma unroll 4
    FOR_EACH(i, count) result = joined(reduction, result, x[i]);
    store_block_result(result, partials, [=](T one, T other) { return joined(reduction, one, other); });
}

// Each block's count of the true values in a mask of bytes. Needs THREADS values of shared memory.
template <typename T>
__global__ void count_true(Index planes, const signed char* mask, Index count, T* partials) {
    const Batch batch(planes);
    mask = batch.part(mask, count);
    unsigned found = 0;
#pragma unroll 4
    FOR_EACH(i, count) found += mask[i] != 0;
    store_block_sum(T(found), partials);
}
