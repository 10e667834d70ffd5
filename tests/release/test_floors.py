"""Floors of quality for every method and prior, which need no public image."""

import pytest

from ..scenes import isnr
from .cases import CASES

LEAST_ISNR = {  # in dB; each is about 0.05 or more under what a release reached
    "auto": 5.56,
    "em": 4.19,
    "boa": 4.59,
    "forward": 4.19,
    "cowpath": 4.01,
    "igmm": 4.11,
    "wiener": 3.26,
    "richardson_lucy": 3.35,
    "auto nonnegative": 6.43,
    "em laplace": 3.6,
    "em orthogonal": 2.74,
    "boa laplace": 3.09,
    "boa gaussian": 3.04,
    "boa concave": 4.94,
    "boa convex": 2.71,
    "forward by scale": 3.54,
    "forward mirror": 3.5,
    "cowpath jeffreys": 3.5,
    "cowpath concave": 3.31,
    "cowpath half-quadratic": 3.88,
    "igmm counted": 3.49,
    "richardson_lucy floored": 3.28,
    "wiener median": 3.26,
    "stars": 15.2,
    "sparse": 9.99,
    "mixed": 7.91,
    "dense": 6.92,
    "stack": 6.8,
    "signal": 4.42,
    "volume": 6.32,
    "reflected": 5.03,
    "wide": 9.56,
    "tiled": 4.31,
    "damaged": 5.51,
    "clipped": 5.3,
    "coloured": 5.81,
}


@pytest.mark.parametrize("name", CASES)
def test_quality_keeps_its_floor(name):
    case = CASES[name]()
    result = case.run()
    assert isnr(case.truth, case.observed, result.image) > LEAST_ISNR[name]
    if "scene" in case.options:
        assert result.scene == case.options["scene"]
    if name == "clipped":  # which is easily taken for noise
        assert result.noise_std == pytest.approx(2, rel=0.05)
