"""The layers of a convolutional network, by `convolution.cu`."""

from ....arrays.types import Array
from ...terms import LAYER_MULTIPLE, Layer
from ..device import blocks_for
from ..fourier import aligned
from .launches import Launches, plane_size


class CudaConvolutions(Launches):
    """`Convolutions` on a GPU."""

    def convolved(self, x: Array, layer: Layer) -> Array:
        planes, height, width, inputs = x.shape
        outputs = len(layer.bias)
        out = self.empty((planes, height // layer.stride, width // layer.stride, outputs))
        arrays = self.asarray(x), aligned(self.asarray(layer.weights)), self.asarray(layer.bias), out
        blocks = blocks_for(plane_size(out) // LAYER_MULTIPLE)
        self._launch("convolved", out, blocks, 0, *arrays, height, width, inputs, outputs, *layer.numbers)
        return out
