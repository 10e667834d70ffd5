"""A user's session in a real viewer: ``xvfb-run -a python -m tests.napari.session SCREENSHOT``."""

import sys
import time

import napari
import numpy as np
from qtpy.QtWidgets import QApplication

import gpudeconv as gd


def finish(widget, each_turn=lambda: None):
    """How often the GUI got a turn while the work ran."""
    turns, deadline = 0, time.monotonic() + 240
    while not widget.restore.enabled:
        assert time.monotonic() < deadline
        QApplication.processEvents()
        each_turn()
        time.sleep(0.01)
        turns += 1
    return turns


def main(screenshot):
    viewer = napari.Viewer()
    viewer.window.resize(1200, 760)
    _, widget = viewer.window.add_plugin_dock_widget("gpudeconv", "Deconvolve")
    widget.restore.clicked()
    assert "open an image" in widget.status.value

    (image,) = viewer.open_sample("gpudeconv", "photograph")
    image.scale, image.translate, image.colormap = (0.5, 0.5), (10, 20), "magma"
    widget.restore.clicked()
    assert finish(widget) > 3
    result = viewer.layers["defocused restored"]
    assert "found as lens" in widget.status.value and widget.progress.value == 100
    assert (list(result.scale), list(result.translate), result.colormap.name) == ([0.5, 0.5], [10, 20], "magma")
    assert result.contrast_limits == image.contrast_limits
    np.testing.assert_allclose(result.data, gd.deconvolve(image.data), atol=1e-3)

    viewer.layers.remove(result)
    image.colormap, widget.source.value, widget.model.value = "gray", "a model or a file", "disk:4"
    viewer.reset_view()
    viewer.camera.zoom *= 2.5
    viewer.screenshot(flash=False)  # a drawing settles what is visible
    for _ in range(2):
        widget.preview.clicked()
        finish(widget)
    preview = viewer.layers["defocused preview"]
    corner = np.round(image.world_to_data(preview.data_to_world((0, 0)))).astype(int)
    assert len(viewer.layers) == 2 and 128 <= len(preview.data) < 400
    same = result.data[corner[0] :, corner[1] :][: preview.data.shape[0], : preview.data.shape[1]]
    assert np.std(preview.data - same) < 3
    viewer.camera.zoom /= 1.7
    QApplication.processEvents()
    viewer.screenshot(screenshot, canvas_only=False, flash=False)

    widget.model.value = "<b>blob</b>"
    widget.restore.clicked()
    assert widget.status.value.startswith("Error") and widget.restore.enabled

    viewer.layers.clear()
    psf, stack = viewer.open_sample("gpudeconv", "stack")
    widget.source.value, widget.image.value, widget.psf_layer.value = "a layer", stack, psf
    widget.restore.clicked()
    finish(widget, lambda: widget.progress.value > 0 and widget.cancel.clicked())
    assert (widget.status.value, len(viewer.layers)) == ("Cancelled", 2)
    widget.method.value = "wiener"
    widget.preview.clicked()
    finish(widget)
    assert viewer.layers["filaments preview"].data.shape == stack.data.shape

    viewer.layers.clear()
    colour = np.uint8(np.dstack([image.data[:96, 200:296].clip(0, 255)] * 3))
    frames = viewer.add_image([own := np.stack([colour, colour[::-1]]), own[:, ::2, ::2]], rgb=True, name="frames")
    widget.source.value, widget.model.value, widget.image.value = "a model or a file", "disk:4", frames
    viewer.dims.set_current_step(0, 1)
    widget.preview.clicked()
    finish(widget)
    preview = viewer.layers["frames preview"]
    assert (preview.data.shape, preview.data.dtype, preview.translate[0]) == ((1, 96, 96, 3), np.uint8, 1)

    widget.uncertainty.value = True
    for _ in range(2):
        widget.preview.clicked()
        finish(widget)
    deviation = viewer.layers["frames preview deviation"]
    assert (len(viewer.layers), deviation.data.shape, deviation.translate[0]) == (3, (1, 96, 96), 1)
    _, wanted = gd.deconvolve(own[1], gd.psf.disk(4), "wiener", channel_axis=-1, uncertainty=True)
    np.testing.assert_allclose(deviation.data[0], np.sqrt((wanted**2).mean(-1)), rtol=1e-3)
    viewer.close()


if __name__ == "__main__":
    main(sys.argv[1])
