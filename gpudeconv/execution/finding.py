"""Find or refine the PSFs of an item, or of items that belong together, from their pixels."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from math import inf, prod

import numpy as np
from numpy.typing import DTypeLike

from ..backends import backend_class
from ..backends.protocol import Backend
from ..model.field import Field
from ..options import Options, Search
from ..psf.blind.reading import pixels_within, read_view
from ..psf.blind.recording import Recording
from ..psf.blind.view import View
from ..psf.finding import Finding, UndeterminedError
from ..restoration.prepare import Block
from .cache import Cache, Idle
from .choice import default_backend
from .source import Index, Source, on_host

_MEASURED_KINDS = "stars", "beads", "edge"  # seeing and diffraction depend on the wavelength, and seeing on the time

# Of items that belong together, as many are read as hold about so many pixels, within these limits. Set by hand.
_POOLED_PIXELS = 1 << 18
_POOLED_ITEMS = 3, 8

# What searches may keep on a GPU. Set by hand.
_ROOM = 1 << 30  # bytes for one shape of image, of which graphs take about a half at most
_KEPT_SHAPES = 2  # so that portraits and landscapes in turn stay warm
_KEPT_SHARE = 1 / 4  # of the memory that is allowed: with less room than that in it, nothing is kept
_recordings = Cache()


@dataclass(frozen=True)
class Finder:
    """Where the work is done: by default, on the best backend here."""

    backend: str | None = None
    device: object = None
    memory: float = inf  # bytes

    def shared_by(self, source: Source, items: Sequence[Index], options: Options) -> Finding:
        """The PSFs that some items show together. To find none is an error only if a kind or a grid was asked for."""
        search = options.search
        if search is None:
            return self._refined(source, items, options)
        try:
            return self.searched(source, items, options)
        except UndeterminedError as error:
            if search.kind or search.grid:
                raise
            return Finding((), "none", 0.0, str(error.__cause__))

    def of_item(self, source: Source, item: Index, options: Options, shared: Finding, is_alone: bool) -> Finding:
        """The PSFs to restore one of those items with.

        Once they are known to show stars, beads or edges, each plane measures its own if it clearly can.
        """
        channels = source.axes.channels
        if options.search is None or shared.kind not in _MEASURED_KINDS or (is_alone and channels == 1):
            return shared
        psfs = list(shared.psfs) * channels
        grid = tuple(map(len, psfs[0].positions)) if isinstance(psfs[0], Field) else None
        options = replace(options, search=options.search._replace(kind=shared.kind, grid=grid))
        for channel in range(channels):
            with suppress(UndeterminedError):
                finding = self.searched(source, [item], options, channel)
                if finding.warning is None:
                    psfs[channel] = finding.psfs[0]
        return shared._replace(psfs=tuple(psfs), other_psfs=())

    def searched(self, source: Source, items: Sequence[Index], options: Options, channel: int | None = None) -> Finding:
        """The PSF of one channel, or of their mean."""
        from ..psf.blind.search import find_psf  # with much of SciPy
        from ..psf.blind.trials import Trials

        search = options.search or Search()
        try:
            with self._recording_for(source) as (backend, room):
                view = _view(backend, source, items, options, channel, self.memory)
                return find_psf(Trials(backend, view, options, source.encoding, room), source.axes.restored)
        except UndeterminedError as error:
            as_kind = f" as {search.kind}" if search.kind else ""
            raise UndeterminedError(f"no PSF can be found{as_kind}: {error}") from error

    def _refined(self, source: Source, items: Sequence[Index], options: Options) -> Finding:
        from ..psf.blind.refining import refined
        from ..psf.blind.trials import Trials

        psfs = [psf.as_given for psf in options.psfs]
        stretches = []
        with self._recording_for(source) as (backend, room):
            for number, psf in enumerate(psfs):
                factors = np.ones(options.rank)
                with suppress(UndeterminedError):  # a flat image says nothing against it
                    view = _view(backend, source, items, options, number if len(psfs) > 1 else None, self.memory)
                    psfs[number], factors = refined(Trials(backend, view, options, source.encoding, room), psf)
                stretches.append(" x ".join(f"{factor:.2f}" for factor in factors))
        return Finding(tuple(psfs), "refined", None, f"the PSF's widths were multiplied by {', and '.join(stretches)}")

    @contextmanager
    def active(self, dtype: DTypeLike = np.float32) -> Iterator[Backend]:
        """A backend for the block."""
        kind, device = self._place()
        backend = kind(dtype, device)
        try:
            with backend.active():
                yield backend
        finally:
            backend.release()

    @contextmanager
    def _recording_for(self, source: Source) -> Iterator[Recording]:
        """A backend for a search. That of a GPU is kept with its FFT plans and graphs, for like images to come."""
        kind, device = self._place()
        if not kind.queues or self.memory * _KEPT_SHARE < _ROOM:
            with self.active() as backend:
                yield Recording(backend)
            return
        key = kind, str(device), source.axes.restored
        recording = _recordings.take(key, _KEPT_SHAPES * _ROOM) or Recording(kind(np.float32, device), _ROOM)
        try:
            with recording.backend.active():
                yield recording
        except BaseException:
            recording.backend.release()
            raise
        _recordings.put(Idle(key, recording, _ROOM))

    def _place(self) -> tuple[type[Backend], object]:
        """The kind of backend and its device. No gradient passes through an estimate, so PyTorch is never needed."""
        if self.backend is None or self.backend == "torch":
            kind = backend_class(default_backend())
            return kind, kind.resolve_device(None)
        kind = backend_class(self.backend)
        return kind, kind.resolve_device(self.device)


def _view(
    backend: Backend, source: Source, items: Sequence[Index], options: Options, channel: int | None, memory: float
) -> View:
    """The windows of a few of the items, each from the middle of an equal run of them. A flat one is passed over."""
    count = min(int(np.clip(_POOLED_PIXELS // prod(source.axes.restored), *_POOLED_ITEMS)), len(items))
    most_pixels = pixels_within(memory, source.axes.channels if channel is None else 1, count)
    views = []
    for number in range(count):
        try:
            item = items[(2 * number + 1) * len(items) // (2 * count)]
            views.append(_view_of(backend, source, item, options, channel, most_pixels))
        except UndeterminedError:
            if number == count - 1 and not views:
                raise
    return View.joined(views)


def _view_of(
    backend: Backend, source: Source, item: Index, options: Options, channel: int | None, most_pixels: float
) -> View:
    channels = slice(None) if channel is None else slice(channel, channel + 1)

    def read(pixels: list[np.ndarray]) -> Block:
        block = on_host(Source.block(source, item, pixels))  # at once, even from a Dask array
        bad = block.bad
        if block.deviations is not None:
            is_unusable = ~np.isfinite(block.deviations)
            bad = is_unusable if bad is None else is_unusable | bad
        return Block(block.values[:, channels], None if bad is None else bad[:, channels])

    shape = source.axes.restored
    return read_view(backend, read, shape, source.encoding, options.gamma, options.saturation, most_pixels)
