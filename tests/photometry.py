"""The flux and position of stars and spots. ``python -m tests.photometry [DATA]`` prints the tables in docs/auto.md."""

import sys
from pathlib import Path

import numpy as np
from scipy import ndimage, signal, spatial

import gpudeconv as gd

SEEING = gd.psf.moffat(3.5, 3, 25)
WIDEFIELD = gd.psf.widefield(1.3, 0.5, 0.07, 0.15, (17, 33, 33))
ROWS, COLUMNS = np.indices((192, 192))
PLACES = [(24 + 36 * i + 0.3 * j % 1, 24 + 36 * j + 0.23 * i % 1) for i in range(5) for j in range(5)]


def sky_with_stars(fluxes, sky=100.0, seed=0):
    """Stars between pixel centres under noise of deviation 1, and the truth."""
    spots = [np.exp(-((ROWS - y) ** 2 + (COLUMNS - x) ** 2) / 0.6) for y, x in PLACES]
    truth = sky + sum(flux * spot / spot.sum() for flux, spot in zip(np.resize(fluxes, 25), spots))
    noise = np.random.default_rng(seed).normal(size=truth.shape)
    return np.float32(ndimage.convolve(truth, SEEING, mode="nearest") + noise), truth


def measured(image):
    """Each star's flux and centroid in an aperture of 4 pixels, above the median of a ring."""
    table = []
    for y, x in PLACES:
        distance = np.hypot(ROWS - round(y), COLUMNS - round(x))
        light = (image - np.median(image[(distance > 7) & (distance < 10)])) * (distance <= 4)
        table.append((light.sum(), *ndimage.center_of_mass(light)))
    return np.array(table)


def spots_under(psf, photons):
    """The flux and centroid of spots between pixel centres, as restored and in truth."""
    shape, random = (24, 72, 72)[-psf.ndim :], np.random.default_rng(0)
    centres = [np.array((12, y, x)[-psf.ndim :]) for y in (16, 36, 56) for x in (16, 36, 56)]
    places = np.moveaxis(np.indices(shape), 0, -1)
    spots = [np.exp(-((places - c - random.uniform(-0.5, 0.5, psf.ndim)) ** 2).sum(-1)) for c in centres]
    truth = sum(photons * spot / spot.sum() for spot in spots)
    observed = np.float32(random.poisson(signal.fftconvolve(truth, psf, "same").clip(0) + 5))
    boxes = [tuple(slice(at - 5, at + 6) for at in centre) for centre in centres]
    return [
        np.array([(image[box].sum(), *ndimage.center_of_mass(image[box])) for box in boxes])
        for image in (gd.deconvolve(observed, psf, gain=1.0, scene="sparse") - 5, truth)
    ]


def counted(random, truth, psf):
    """The photons that are counted of a scene which goes on past its borders as it ends."""
    padded = np.pad(truth, [(side // 2, side // 2) for side in psf.shape], "edge")
    return np.float32(random.poisson(signal.fftconvolve(padded, psf, "valid").clip(0)))


def apertures(image, places):
    """Round each place: 7 pixels along each axis, less the mean of those beside them out to 13, in the same slices."""
    for place in places:
        reaches = (3, 6, 6)[-image.ndim :]
        window = np.float64(image[tuple(slice(at - reach, at + reach + 1) for at, reach in zip(place, reaches))])
        inner = tuple(slice(reach - 3, reach + 4) for reach in reaches)
        yield window[inner] - (window.sum() - window[inner].sum()) / (window.size - window[inner].size)


def aperture_fluxes(image, places):
    return np.array([light.sum() for light in apertures(image, places)])


def spots_in_a_cell(psf, photons, label=200):
    """The flux and centroid of 16 spots in a cell with `label` photons a pixel, as restored and in truth."""
    shape = (24, 96, 96)[-psf.ndim :]
    random = np.random.default_rng(0)
    pixels = np.moveaxis(np.indices(shape), 0, -1)
    offsets = abs(pixels - np.array(shape) // 2)
    is_in_cell = (np.hypot(offsets[..., -1], offsets[..., -2]) < 46) & (psf.ndim == 2 or offsets[..., 0] < 9)
    truth = 5 + label * ndimage.gaussian_filter(1.0 * is_in_cell, 1)
    places = [(12, row, column)[-psf.ndim :] for row in range(25, 72, 15) for column in range(25, 72, 15)]
    for place in places:
        spot = np.exp(-((pixels - place - random.uniform(-0.5, 0.5, psf.ndim)) ** 2).sum(-1))
        truth += photons * spot / spot.sum()
    return [
        np.array([(light.sum(), *ndimage.center_of_mass(light)) for light in apertures(image, places)])
        for image in (gd.deconvolve(counted(random, truth, psf), psf), truth)
    ]


FRAMES = {"eso085_4": ".fits", "galaxies": ".fits", "sdss_r": ".fits.bz2"}


def real_stars(data, name, least=20):
    """The flux and centroid, as restored and as recorded, of each lone source whose peak is over `least` deviations."""
    from astropy.io import fits

    frame, psf = (
        np.float32(fits.getdata(data / "astronomy/frames" / (name + end))) for end in (FRAMES[name], "_psf.fits")
    )
    calm = ndimage.median_filter(frame, 3)
    light = calm - ndimage.median_filter(frame[::4, ::4], 11).repeat(4, 0).repeat(4, 1)[: len(frame), : frame.shape[1]]
    noise = 1.4826 * np.nanmedian(abs(frame - calm + light))
    peaks = np.argwhere((light == ndimage.maximum_filter(light, 5)) & (light > 3 * noise))
    lone = spatial.KDTree(peaks).query(peaks, 2)[0][:, 1] > 14
    chosen = lone & (light[*peaks.T] > least * noise) & (frame[*peaks.T] < 0.5 * np.nanmax(frame))
    chosen &= (peaks > 20).all(1) & (peaks < np.subtract(frame.shape, 20)).all(1)
    distance, centre = np.hypot(*(np.indices((37, 37)) - 18)), np.hypot(*(np.indices(psf.shape) - len(psf) // 2))

    def table(image, enclosed):
        stamps = (image[y - 18 : y + 19, x - 18 : x + 19] for y, x in peaks[chosen])
        stamps = [stamp - np.median(stamp[distance > 14]) for stamp in stamps]
        return np.array(
            [(own[distance <= 8].sum() / enclosed, *ndimage.center_of_mass(own * (distance <= 6))) for own in stamps]
        )

    return table(gd.deconvolve(frame, psf), 1), table(frame, psf[centre <= 8].sum() / psf.sum())


def row(source, light, got, wanted):
    errors, shift = 100 * (got[:, 0] / wanted[:, 0] - 1), abs(got[:, 1:] - wanted[:, 1:]).max()
    return f"| {source} | {light} | {errors.mean():+.1f}% | {abs(errors).max():.1f}% | {shift:.3f} |"


if __name__ == "__main__":
    for flux in (2e4, 2e3, 1.2e3, 600, 300, 150):
        skies = [sky_with_stars([flux], seed=seed) for seed in range(4)]
        got = np.vstack([measured(gd.deconvolve(observed, SEEING, scene="stars")) for observed, _ in skies])
        wanted = np.vstack([measured(truth) for _, truth in skies])
        print(row("stars", f"peak of {flux * SEEING.max():.0f}σ", got, wanted))
    for source, psf in (("spots in a plane", gd.psf.airy(3, 25)), ("spots in a stack", WIDEFIELD)):
        for photons in (1_000_000, 100_000, 30_000, 10_000, 3_000):
            print(row(source, f"{photons:,} photons", *spots_under(psf, photons)))
    for source, psf in (
        ("spots on a cell, in a plane", gd.psf.airy(3, 25)),
        ("spots on a cell, in a stack", WIDEFIELD),
    ):
        for photons in (1_000_000, 100_000, 30_000, 10_000, 3_000):
            print(row(source, f"{photons:,} photons", *spots_in_a_cell(psf, photons)))
    for name in FRAMES if sys.argv[1:] else ():
        got, wanted = real_stars(Path(sys.argv[1]), name)
        errors, shifts = 100 * (got[:, 0] / wanted[:, 0] - 1), np.hypot(*(got - wanted)[:, 1:].T)
        middle, scatter = np.median(errors), np.median(abs(errors - np.median(errors)))
        print(f"| `{name}` | {len(got)} | {middle:+.1f}% | {scatter:.1f}% | {np.median(shifts):.2f} |")
