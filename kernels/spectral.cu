// Operations on a half spectrum, in place between the two FFTs. Each also applies the inverse FFT's 1/N.
#include "common.cuh"

// Multiplies by a real or a complex response; the other is null. Reads it and the spectrum, and writes the spectrum.
// A `sign` of -1 conjugates the response.
template <typename T>
__global__ void apply_filter(Index planes, Complex<T>* spectrum, const T* real, const Complex<T>* complex, Index pitch,
                             Index count, T sign, T scale) {
    const Batch batch(planes);
    spectrum = batch.part(spectrum, count), real = batch.part(real, pitch), complex = batch.part(complex, pitch);
    FOR_EACH(i, count) {
        const Complex<T> x = spectrum[i];
        const Complex<T> g = real ? Complex<T>{real[i], 0} : Complex<T>{complex[i].re, sign * complex[i].im};
        spectrum[i] = {scale * (g.re * x.re - g.im * x.im), scale * (g.re * x.im + g.im * x.re)};
    }
}

// The E-step: X = keep X + weight conj(H) (Y - H X), and on request each block's share of the misfit |y - Hx|^2.
// Reads three spectra (and the prior, if any) and writes one. `width` is the image's last side.
template <typename T>
__global__ void data_step(Index planes, Complex<T>* spectrum, const Complex<T>* transfer, const Complex<T>* observed,
                          const T* prior, Index count, Index width, T step, const T* own_step, T ridge,
                          const T* own_ridge, T keep, T scale, T* partials) {
    const Batch batch(planes);
    spectrum = batch.part(spectrum, count), observed = batch.part(observed, count);
    step = batch.scalar(step, own_step), ridge = batch.scalar(ridge, own_ridge);
    const Index kept = width / 2 + 1;
    T misfit = 0;
    FOR_EACH(i, count) {
        const Complex<T> x = spectrum[i], h = transfer[i], y = observed[i];
        const T re = y.re - (h.re * x.re - h.im * x.im), im = y.im - (h.re * x.im + h.im * x.re);
        const T weight = prior ? 1 / (h.re * h.re + h.im * h.im + step * prior[i] + ridge) : step;
        spectrum[i] = {scale * (keep * x.re + weight * (h.re * re + h.im * im)),
                       scale * (keep * x.im + weight * (h.re * im - h.im * re))};
        if (!partials) continue;
        const Index column = i % kept;
        const bool unpaired = column == 0 || 2 * column == width;
        misfit += (unpaired ? scale : 2 * scale) * (re * re + im * im);
    }
    if (partials) store_block_sum(misfit, partials);
}
