"""The `numba` backend: explicitly vectorised kernels, run on a thread pool of its own."""
