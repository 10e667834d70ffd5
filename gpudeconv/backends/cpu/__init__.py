"""The `numba` backend: explicitly vectorised kernels, run on a thread pool of its own.

- The backend's class: `backend`, built on `wavelets`, `spectra` and `runner`. These prepare arguments in Python.
- What kernels are made of: `simd` (the vector type) and `batching` (the `kernel` decorator). Read these two first.
- What runs them: `threads`, `boards`, `pool`, `cache` and `notice`.
- The other modules hold the kernels, and the routines that those share.

In a kernel, an array is one plane as a flat row, `out` receives the result, and `work` is the thread's scratch. A name
that ends in `at` is an index into such a row, a `pitch` is the distance between two rows, and `remaining` counts the
values left before the end of a run, which may be fewer than a vector holds.
"""
