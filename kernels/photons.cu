// The two halves of a Richardson-Lucy iteration, one after each blur.
#include "common.cuh"

template <typename T>
__device__ T positive(T count) {
    return fmax(count, T(1e-4));
}

// counts / model - 1 on the seen pixels, and each block's share of the squared residual.
// Reads three images and writes one.
template <typename T>
__global__ void poisson_excess(const T* blurred, const T* counts, const T* seen, T* out, Index count, T background,
                               const T* device_background, T* partials) {
    background = scalar(background, device_background);
    T misfit = 0;
    FOR_EACH(i, count) {
        const T model = positive(blurred[i] + background), residual = seen[i] * (counts[i] - model);
        out[i] = residual / model;
        misfit += residual * residual;
    }
    store_block_sum(misfit, partials);
}

// The new estimate, and the point past it that momentum reaches. Reads four images and writes two.
template <typename T>
__global__ void multiplicative_step(const T* ahead, const T* correction, const T* gain, const T* previous,
                                    T* estimate, T* further, Index count, T momentum) {
    FOR_EACH(i, count) {
        const T updated = positive(ahead[i] * (1 + gain[i] * correction[i]));
        const T growth = fmin(fmax(updated / previous[i], T(0.5)), T(2));
        estimate[i] = updated;
        further[i] = updated * exp2(momentum * log2(growth));
    }
}
