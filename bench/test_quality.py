"""Quality against time, on one aerial scene with open borders. Peers are tuned against the truth; gpudeconv is not."""

import numpy as np
import pytest

import gpudeconv as gd
from gpudeconv.cli.throughput import aerial_case
from gpudeconv.methods import METHODS

from .peers import PEERS

OBSERVED, PSF, TRUTH = aerial_case((512, 512))
RUNS = [(name, setting) for name, peer in PEERS.items() for setting in (peer.settings if peer.iterates else [None])]


def isnr(restored):
    return float(10 * np.log10(np.sum((OBSERVED - TRUTH) ** 2) / np.sum((restored - TRUTH) ** 2)))


@pytest.mark.parametrize("method", METHODS)
def test_ours(timed, point, method):
    def restore():
        return gd.deconvolve(OBSERVED, PSF, method)

    point("quality", method, timed(restore), isnr(restore()))


@pytest.mark.parametrize(("name", "setting"), RUNS)
def test_a_peer(timed, point, name, setting):
    peer = PEERS[name]
    scores = {own: isnr(peer.restore(OBSERVED, PSF, own)) for own in (peer.settings if setting is None else [setting])}
    best = max(scores, key=scores.get)
    point(
        "quality",
        name,
        timed(lambda: peer.restore(OBSERVED, PSF, best), 1 if name == "bm3d" else 3),
        scores[best],
        peer=True,
    )
