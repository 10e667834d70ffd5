"""The search for a PSF keeps its FFT plans and graphs for the next image."""

import sys

import numpy as np
import pytest

import gpudeconv as gd
from gpudeconv.backends import backend_class
from gpudeconv.estimation.tone import Encoding
from gpudeconv.psf.blind import shake, shake_steps
from gpudeconv.psf.blind.reading import read_view
from gpudeconv.psf.blind.recording import Recording
from gpudeconv.restoration.prepare import Block

from ..scenes import LOPSIDED, observe, relative_error
from .costs import spent_by


def test_the_rounds_of_a_shake_are_replayed_and_change_no_bit(emulated_cupy, monkeypatch):
    thresholds = shake._THRESHOLDS._replace(smallest_image=16, rounds=3, last_rounds=3)  # for several starts, briefly
    monkeypatch.setattr(shake, "_THRESHOLDS", thresholds)
    backend = backend_class("cupy")(np.float32)
    image = observe((48, 48), gd.psf.disk(2))[0]
    view = read_view(backend, lambda _: Block(image[None, None]), image.shape, Encoding(), 1, None)
    kernels = []

    def search(room):
        return spent_by(lambda: kernels.append(shake.find_shake(Recording(backend, room), view, (15, 15)).kernel))

    plain = search(0)
    recorded = search(1 << 30)
    assert sys.modules["gpudeconv.backends.cuda.graphs"].failures == []
    np.testing.assert_array_equal(*kernels)
    assert recorded["graph launches"] >= 10  # all but the first round of each kind
    assert recorded["plans"] == 0 < plain["plans"]


def test_starts_in_one_batch_get_what_each_gets_alone_on_the_host(emulated_cupy):
    images = [np.stack([observe((40, 48), gd.psf.disk(radius))[0]] * 2) / 30 for radius in (2, 3)]
    kernels = [gd.psf.disk(2), LOPSIDED]
    sparsities = np.array([0.2, 0.5])

    def correlations(name, starts):
        backend = backend_class(name)(np.float64)
        layout = shake_steps.Layout.of(backend, images[0].shape, kernels, (15, 15))
        scale = shake_steps.Scale(Recording(backend), layout, np.concatenate(images[starts]))
        cartoon = shake_steps.Cartoon(sparsities[starts], sparsities[starts] / 64, 0.66, 0.13)
        return scale.with_cartoons(kernels[starts], cartoon, 0.2)

    for number, together in enumerate(correlations("cupy", slice(2))):
        (alone,) = correlations("numpy", slice(number, number + 1))
        assert relative_error(np.array(together), np.array(alone)) < 0.01


@pytest.mark.filterwarnings("ignore::gpudeconv.errors.PsfWarning")
def test_another_image_under_another_psf_plans_nothing_again(emulated_cupy):
    plan = gd.Deconvolver("lens", "wiener", backend="cupy")
    first, second = (observe((64, 64), gd.psf.disk(radius))[0] for radius in (3, 3.2))
    results = [plan.run(first)]
    assert spent_by(lambda: results.append(plan.run(second)))["plans"] == 0
    assert not np.array_equal(results[0].psf, results[1].psf)
    gd.release_memory()
    np.testing.assert_array_equal(plan.run(second).image, results[1].image)
