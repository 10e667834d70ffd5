"""Small images that the tests of files write, and the check of what comes back."""

import numpy as np
from PIL import ImageCms

import gpudeconv as gd

from ..scenes import observe, relative_error

PSF = gd.psf.gaussian(1.0)  # the one that the `restore` fixture names by default
GREY = observe((70, 90), PSF, 2)[0].round().clip(0, 255).astype(np.uint16)
COLOUR = np.stack([GREY, GREY // 2 + 40, 255 - GREY], -1)
GREY_BYTES = GREY.astype(np.uint8)
COLOUR_BYTES = COLOUR.astype(np.uint8)
STACK = np.stack([np.roll(GREY, 3 * plane, 0) for plane in range(6)])


def srgb_profile():
    return ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def assert_restored(restored, image, psf=PSF, **options):
    """Check that what a file holds is what the library makes of `image`, in float32."""
    assert restored.shape == image.shape
    assert restored.dtype == np.float32
    assert relative_error(restored, gd.deconvolve(image, psf, **options)) < 1e-5


def assert_in_own_depth(restored, image, **options):
    """Check that a picture is what the library makes of `image`, rounded to its own type."""
    expected = gd.deconvolve(image, PSF, channel_axis=-1 if image.ndim == 3 else None, **options)
    assert restored.dtype == image.dtype
    assert abs(restored - expected.clip(0, np.iinfo(image.dtype).max)).max() <= 0.51
