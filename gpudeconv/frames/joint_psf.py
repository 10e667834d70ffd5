"""The PSF of the sum of some frames."""

from collections.abc import Sequence
from itertools import product
from math import prod
from typing import NamedTuple

import numpy as np
from scipy import fft

from ..backends.terms import fast_length
from ..model.field import Field, as_applied, unchecked
from ..model.psfs import normalised, resized, support
from .member import Member

# All were set by hand.
_NEGLIGIBLE_TAILS = 1e-3  # the share of the PSF's absolute sum that is cut along each axis
_NEGLIGIBLE_LOSS = 0.02  # of the detail that the frames hold, which their plain mean may lose
_LOSS_FOR_STARS = 0.3  # the same where the light is compact
_SHARPNESS_POWER = 2  # of a PSF's sum of squares, by which a frame is then favoured
_STOPPED = 0.05  # the transfer that half of the frequencies stay under, where there is a stop band
_MOST_VALUES = 1 << 23  # in the grid on which a PSF is worked out with room for its tails


class JointPsf(NamedTuple):
    psfs: list[np.ndarray | Field]  # one, or one for each channel
    shares: np.ndarray  # of each frame in the sum
    noise: float  # the sum's, over the reference's
    is_mean: bool  # whether the frames are simply averaged, and not each filtered by its PSF

    @property
    def has_stop_band(self) -> bool:
        """Whether it leaves frequencies with noise alone. Frames that were shaken differently leave none."""
        return self.is_mean or all(np.median(abs(fft.rfftn(np.asarray(psf)))) < _STOPPED for psf in self.psfs)


def joint_psf(members: Sequence[Member]) -> JointPsf:
    """Frames whose PSFs are much alike are averaged. That keeps each pixel's noise its own, and the PSF compact.

    So are frames of stars that differ mostly in their seeing, with the sharpest favoured. A star's own photons are its
    noise, so a soft frame tells less about it than the sky's noise suggests.
    """
    channels = range(max(len(member.kernels) for member in members))
    weights = np.array([member.weight for member in members])

    def noise_of(shares: np.ndarray) -> float:
        return float(np.sqrt(np.sum(shares**2 / weights)))

    shares = weights / weights.sum()
    favoured = shares
    most_loss = _NEGLIGIBLE_LOSS
    if members[0].frame.is_compact:
        sharpness = np.array([np.mean([np.sum(kernel**2) for kernel in member.kernels]) for member in members])
        favoured = shares * (sharpness / sharpness.max()) ** _SHARPNESS_POWER
        favoured /= favoured.sum()
        most_loss = _LOSS_FOR_STARS
    if any(psf.field for member in members for psf in member.frame.psfs):
        return JointPsf(
            [_mean_field(members, favoured, channel) for channel in channels], favoured, noise_of(favoured), True
        )
    by_channel = [_sums(members, favoured, channel) for channel in channels]
    if all(sums.loss < most_loss for sums in by_channel):
        return JointPsf([sums.mean for sums in by_channel], favoured, noise_of(favoured), True)
    return JointPsf([_sums(members, shares, channel).root for channel in channels], shares, noise_of(shares), False)


class _Sums(NamedTuple):
    mean: np.ndarray  # the weighted mean of the PSFs
    root: np.ndarray  # the even PSF whose power spectrum is the weighted mean of theirs
    loss: float  # the share of that power which the mean lacks, counted most where little is left


def _sums(members: Sequence[Member], shares: np.ndarray, channel: int) -> _Sums:
    kernels = [member.kernels[channel % len(member.kernels)] for member in members]
    shape = [side | 1 for side in map(max, zip(*(kernel.shape for kernel in kernels)))]
    room = 3 if prod(shape) * 3 ** len(shape) < _MOST_VALUES else 1
    grid = [fast_length(room * side) if side > 1 else 1 for side in shape]
    mean = sum(share * resized(kernel, shape) for share, kernel in zip(shares, kernels))
    power = sum(share * abs(fft.rfftn(kernel, grid)) ** 2 for share, kernel in zip(shares, kernels))
    root = fft.fftshift(fft.irfftn(np.sqrt(power), grid))
    root = resized(root, [(side - 1) | 1 for side in grid])
    floor = 1e-4  # of the power: about the least that a restoration makes use of
    loss = 1 - np.sum(abs(fft.rfftn(mean, grid)) ** 2 / (power + floor)) / np.sum(power / (power + floor))
    return _Sums(np.asarray(mean), normalised(root[support(root, _NEGLIGIBLE_TAILS)]), float(loss))


def _mean_field(members: Sequence[Member], shares: np.ndarray, channel: int) -> Field:
    """The weighted mean of the frames' PSFs, at the nodes of the first of them that is a field."""
    psfs = [member.frame.psfs[channel % len(member.frame.psfs)] for member in members]
    fields = (psf.field for member in members for psf in member.frame.psfs if psf.field)
    positions = as_applied(next(fields)).positions
    means = []
    for node in product(*positions):
        kernels = [
            member.placement.of_psf(
                psf.field.at(member.placement.of(np.array(node)).tolist()) if psf.field else normalised(psf.on_host)
            )
            for member, psf in zip(members, psfs)
        ]
        shape = tuple(map(max, zip(*(kernel.shape for kernel in kernels))))
        means.append(sum(share * resized(kernel, shape) for share, kernel in zip(shares, kernels)))
    return unchecked(np.reshape(means, (*map(len, positions), *shape)), positions)
