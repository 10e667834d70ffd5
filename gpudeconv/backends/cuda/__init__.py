"""The `cupy` backend: cuFFT, and the CUDA kernels in `kernels/`."""
