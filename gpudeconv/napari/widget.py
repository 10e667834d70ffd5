"""The dock widget. The work runs on another thread, and only its signals touch the viewer."""

import threading
import warnings
from collections.abc import Generator
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import replace
from typing import Any

import napari
import numpy as np
from magicgui import widgets
from napari.qt.threading import create_worker
from napari.utils.notifications import show_warning

from ..api import Deconvolver
from ..cli.psf_argument import load_psf
from ..errors import ModelWarning, OptionWarning, PsfWarning, UsageError
from ..methods import METHODS
from ..model.field import Field
from ..options import KINDS, Search
from ..restoration.result import Result
from . import layers

_FOUND = "found in the image"
_LAYER = "a layer"
_MODEL = "a model or a file"
_ANY = "choose for me"


class _Cancelled(BaseException):
    """Unwinds the work from within its progress callback."""


class Deconvolve(widgets.Container):
    """Restores a layer, or what is visible of it, into a new layer."""

    def __init__(self, viewer: napari.Viewer) -> None:
        self._viewer = viewer
        self._stop = threading.Event()
        self.image = widgets.ComboBox(label="Image", choices=self._images)
        self.source = widgets.ComboBox(label="PSF", choices=(_FOUND, _LAYER, _MODEL))
        self.kind = widgets.ComboBox(label="Kind", choices=(_ANY, *KINDS))
        self.psf_layer = widgets.ComboBox(label="Layer", choices=self._images)
        self.model = widgets.LineEdit(label="Model", value="gaussian:1.5", tooltip="as for gpudeconv restore --psf")
        self.refine = widgets.CheckBox(text="Refine its width")
        self.method = widgets.ComboBox(label="Method", choices=tuple(METHODS))
        self.strength = widgets.FloatSpinBox(label="Strength", value=1.0, min=0.05, max=100, step=0.25)
        self.uncertainty = widgets.CheckBox(
            text="Uncertainty", tooltip="add a layer of each pixel's standard deviation"
        )
        self.preview = widgets.PushButton(text="Preview what is visible")
        self.restore = widgets.PushButton(text="Restore")
        self.cancel = widgets.PushButton(text="Cancel")
        self.progress = widgets.ProgressBar(label="Progress", max=100)
        self.status = widgets.Label()
        chosen = self.image, self.source, self.kind, self.psf_layer, self.model, self.refine, self.method, self.strength
        buttons = self.preview, self.restore, self.cancel
        super().__init__(widgets=[*chosen, self.uncertainty, *buttons, self.progress, self.status])
        self.status.native.setWordWrap(True)
        self.status.native.setTextFormat(type(self.status.native.textFormat()).PlainText)  # it may hold a layer's name
        for changed in (viewer.layers.events.inserted, viewer.layers.events.removed):
            changed.connect(self.reset_choices)
        self.source.changed.connect(self._show_what_applies)
        self.method.changed.connect(self._show_what_applies)
        self.preview.clicked.connect(lambda: self.start(preview=True))
        self.restore.clicked.connect(lambda: self.start(preview=False))
        self.cancel.clicked.connect(lambda: self._stop.set())
        self.native.destroyed.connect(lambda *_, stop=self._stop: stop.set())
        self._show_what_applies()
        self._set_busy(False)

    def _images(self, _: Any = None) -> list[tuple[str, Any]]:
        topmost_first = reversed(self._viewer.layers)
        return [(layer.name, layer) for layer in topmost_first if isinstance(layer, napari.layers.Image)]

    def _show_what_applies(self) -> None:
        for widget, source in ((self.kind, _FOUND), (self.psf_layer, _LAYER), (self.model, _MODEL)):
            widget.visible = self.source.value == source
        self.refine.visible = self.source.value != _FOUND
        self.strength.enabled = "strength" in METHODS[self.method.value].specs()

    def _set_busy(self, busy: bool) -> None:
        self.preview.enabled = self.restore.enabled = not busy
        self.cancel.enabled = busy

    def _psf(self, image: Any) -> tuple[Any, int]:
        """The PSF or the search that is chosen, and its rank."""
        if self.source.value == _FOUND:
            psf: Any = Search.checked(None if self.kind.value == _ANY else self.kind.value)
        elif self.source.value == _MODEL:
            stack = tuple(image.level_shapes[0][: image.ndim][-3:].tolist()) if image.ndim > 2 else None
            psf = load_psf(self.model.value, stack)
        else:
            psf = layers.psf_of(self.psf_layer.value, image)
        if isinstance(psf, Search):
            return psf, psf.of_axes(image.ndim).rank
        if not isinstance(psf, np.ndarray | Field):
            raise UsageError("a layer states no optics; give a model, as in widefield:1.4,520,100,250")
        return psf, psf.psfs.ndim - len(psf.positions) if isinstance(psf, Field) else psf.ndim

    def start(self, preview: bool) -> None:
        """Begin to restore the chosen layer, on another thread."""
        image = self.image.value
        try:
            if image is None:
                raise UsageError("open an image first")
            psf, rank = self._psf(image)
            if preview and isinstance(psf, Field):
                raise UsageError("a field's positions are those of the whole image, so it has no preview")
        except ValueError as error:
            return self._failed(error)
        part = layers.visible(image, self._viewer.dims, rank) if preview else layers.whole(image)
        options = {
            "method": self.method.value,
            "refine_psf": self.refine.value and self.source.value != _FOUND,
            "uncertainty": self.uncertainty.value,
            "channel_axis": -1 if image.rgb else None,
        }
        if self.strength.enabled:
            options["strength"] = self.strength.value
        self._stop.clear()
        self._set_busy(True)
        self._show(0, "Working")
        handlers = {
            "yielded": lambda share: setattr(self.progress, "value", round(100 * share)),
            "returned": lambda result: self._finished(part, preview, result),
            "errored": self._failed,
            "finished": lambda: self._set_busy(False),
        }
        create_worker(_restored, part.values, psf, options, self._stop, _connect=handlers)

    def _show(self, percent: int, status: str) -> None:
        self.progress.value = percent
        self.status.value = status

    def _failed(self, error: Exception) -> None:
        self.status.value = f"Error: {error}"

    def _finished(self, part: layers.Part, preview: bool, result: Result | None) -> None:
        if result is None:
            self._show(0, "Cancelled")
            return
        for name in (part.options["name"], layers.deviation_name(part)):
            if preview and name in self._viewer.layers:
                self._viewer.layers.remove(name)
        chosen = self.image.value
        if result.deviation is not None:  # first, so that it lies under the result
            deviation = layers.of_deviation(part, result.deviation)
            self._viewer.add_image(deviation.values, **deviation.options)
        added = self._viewer.add_image(result.image, **part.options)
        added.metadata["gpudeconv_psf"] = result.psf
        self.image.value = chosen if chosen in self.image.choices else added
        sentences = [f"Done in {result.seconds:.2f} s"]
        if isinstance(result.psf_confidence, float):
            sentences.append(f"the PSF was found as {result.psf_kind}")
        sentences += [*map(str, result.corrections), *result.warnings]
        self._show(100, " ".join(f"{sentence[0].upper()}{sentence[1:]}." for sentence in sentences))
        for text in result.warnings:
            show_warning(text)


def _restored(values: Any, psf: Any, options: dict[str, Any], stop: threading.Event) -> Generator[float, None, Any]:
    """Restore, and meanwhile yield the share that is done. A callback cannot yield, so the work has its own thread."""
    done = 0.0

    def progress(share: float) -> None:
        nonlocal done
        done = share
        if stop.is_set():
            raise _Cancelled

    def work() -> Result | None:
        image = np.asarray(values)
        try:
            with warnings.catch_warnings():
                for category in (ModelWarning, OptionWarning, PsfWarning):  # the widget shows the result's own list
                    warnings.simplefilter("ignore", category)
                result = Deconvolver(psf, progress=progress, **options).run(image)
        except _Cancelled:
            return None
        if options["channel_axis"] and image.dtype.kind == "u":  # napari takes colours in floats to run to 1
            result = replace(result, image=result.image.round().clip(0, np.iinfo(image.dtype).max).astype(image.dtype))
        return result

    with ThreadPoolExecutor(1) as thread:
        outcome = thread.submit(work)
        while not wait([outcome], 0.05).done:
            yield done
    return outcome.result()
