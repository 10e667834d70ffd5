"""The `cupy` backend, put together from its families of operations."""

from .operations.convolutions import CudaConvolutions
from .operations.descents import CudaDescents
from .operations.fourier import CudaFourierSteps
from .operations.gradients_and_peaks import CudaGradientsAndPeaks
from .operations.photons import CudaPhotonSteps
from .operations.smoothing import CudaSmoothing
from .operations.wavelets import CudaWavelets


class CupyBackend(
    CudaDescents,
    CudaFourierSteps,
    CudaPhotonSteps,
    CudaSmoothing,
    CudaGradientsAndPeaks,
    CudaWavelets,
    CudaConvolutions,
):
    """Does each operation as launches of cuFFT and of the kernels, and waits for none of them."""

    name = "cupy"
