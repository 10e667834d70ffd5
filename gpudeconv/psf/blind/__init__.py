"""Find the PSF from the image itself."""
