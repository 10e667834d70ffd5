"""The layers of a convolutional network."""

from itertools import product

from ...arrays.types import Array
from ..terms import Layer
from .primitives import Primitives


class Convolutions(Primitives):
    """What the judge is made of."""

    def convolved(self, x: Array, layer: Layer) -> Array:
        """Apply a layer to planes of shape (planes, rows, columns, inputs), whose sides its stride divides."""
        planes, height, width, inputs = x.shape
        margin = layer.margin
        padded = self.zeros((planes, height + 2 * margin, width + 2 * margin, inputs))
        padded[:, margin : margin + height, margin : margin + width] = x
        total = layer.bias
        for row, column in product(range(layer.side), repeat=2):
            top = row * layer.dilation
            left = column * layer.dilation
            shifted = padded[:, top : top + height : layer.stride, left : left + width : layer.stride]
            total = total + self.product(shifted.reshape(-1, inputs), layer.weights[row, column])
        total = total.reshape(planes, height // layer.stride, width // layer.stride, -1)
        if layer.is_rectified:
            total = self.xp.clip(total, 0, None)
        return total + x if layer.keeps_input else total
