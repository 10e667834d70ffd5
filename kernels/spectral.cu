// Operations on a half spectrum, in place between the two FFTs. Those also apply the inverse FFT's 1/N.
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
__global__ void data_step(Index planes, Complex<T>* spectrum, const Complex<T>* transfer, Index pitch,
                          const Complex<T>* observed, const T* prior, Index count, Index width, T step,
                          const T* step_by_plane, T ridge, const T* ridge_by_plane, T keep, T scale, T* partials) {
    const Batch batch(planes);
    transfer = batch.part(transfer, pitch);
    spectrum = batch.part(spectrum, count), observed = batch.part(observed, count);
    step = batch.scalar(step, step_by_plane), ridge = batch.scalar(ridge, ridge_by_plane);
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

// conj(H) Y / (|H|^2 + regulariser), and that filter's squared magnitude unless `squared` is null. Reads two spectra
// and the regulariser, and writes one.
template <typename T>
__global__ void invert(Index planes, const Complex<T>* transfer, Index pitch, const Complex<T>* observed,
                       const T* regulariser, Complex<T>* spectrum, T* squared, Index count, T scale) {
    const Batch batch(planes);
    transfer = batch.part(transfer, pitch);
    const Index at = batch.plane * count;
    FOR_EACH(i, count) {
        const Complex<T> h = transfer[i], y = observed[at + i];
        const T weight = 1 / (h.re * h.re + h.im * h.im + regulariser[at + i]), re = weight * h.re, im = weight * h.im;
        spectrum[at + i] = {scale * (re * y.re + im * y.im), scale * (re * y.im - im * y.re)};
        if (squared) squared[at + i] = re * re + im * im;
    }
}

// factor / S^power, with log S as gpudeconv/backends/protocol.py defines it. Reads the log frequencies and writes one
// real half spectrum.
template <typename T>
__global__ void inverse_spectrum(Index planes, const T* u, const T* curve, T* out, Index count, T lowest, T power,
                                 T factor, const T* factor_by_plane) {
    const Batch batch(planes);
    const T level = batch.entry(curve, 0), slope = batch.entry(curve, 1), curvature = batch.entry(curve, 2);
    const T least = batch.entry(curve, 3), least_slope = batch.entry(curve, 4);
    factor = batch.scalar(factor, factor_by_plane);
    FOR_EACH(i, count) {
        const T fitted = fmax(u[i], lowest);
        const T parabola = level + fitted * (slope + curvature * fitted) - 2 * (u[i] - fitted);
        const T bounded = fmin(fmax(fmax(parabola, least + least_slope * u[i]), T(-30)), T(40));
        out[batch.plane * count + i] = exp2(T(-1.4426950408889634) * power * bounded) * factor;
    }
}
