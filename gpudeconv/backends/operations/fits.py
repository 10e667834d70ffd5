"""Fits of a few parameters, which a backend may do faster than `noise_fits` does."""

import numpy as np

from .. import noise_fits


class SmallFits:
    """Fits for each plane, from host arrays to host arrays in float64."""

    def fit_whittle(self, model: noise_fits.Whittle, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Fit a periodogram's model. Return each plane's likeliest parameters, and minus the log of their posterior."""
        return noise_fits.fit_whittle(model, start)

    def fit_subsets(self, columns: np.ndarray, subsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Fit each subset of each plane's columns to ones. Return its squared misfit and the amount of each column.

        The misfit is infinite where an amount is negative. A short subset ends in -1.
        """
        return noise_fits.fit_subsets(columns, subsets)
