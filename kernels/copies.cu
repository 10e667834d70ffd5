// Copies up to twelve arrays in one launch, into a graph's inputs or out of its outputs. Each array is a "plane" here,
// and is read and written once.
#include "common.cuh"

#define COPY(k) const T *from##k, T *to##k, Index count##k
#define CHOOSE(k) if (batch.plane == k) from = from##k, to = to##k, count = count##k

template <typename T>
__global__ void copy_arrays(Index planes, const T* from, T* to, Index count, COPY(1), COPY(2), COPY(3), COPY(4),
                            COPY(5), COPY(6), COPY(7), COPY(8), COPY(9), COPY(10), COPY(11)) {
    const Batch batch(planes);
    CHOOSE(1); CHOOSE(2); CHOOSE(3); CHOOSE(4); CHOOSE(5); CHOOSE(6);
    CHOOSE(7); CHOOSE(8); CHOOSE(9); CHOOSE(10); CHOOSE(11);
    FOR_EACH(i, count) to[i] = from[i];
}
