"""Find or refine an item's PSFs from its pixels."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace

import numpy as np

from ..backends import backend_class
from ..backends.protocol import Backend
from ..options import Options, Search
from ..psf.blind.reading import read_view
from ..psf.blind.view import View
from ..psf.finding import Finding, UndeterminedError
from ..restoration.prepare import Block
from .choice import default_backend
from .source import Index, Source, on_host

_KINDS_BY_CHANNEL = "stars", "beads", "edge"  # seeing and diffraction depend on the wavelength


@dataclass(frozen=True)
class Finder:
    """Where the work is done: by default, on the best backend here."""

    backend: str | None = None
    device: object = None

    def psfs_of(self, source: Source, item: Index, options: Options) -> Finding:
        """The PSFs to restore an item with. That none shows is an error only if a kind or a grid was asked for."""
        search = options.search
        if search is None:
            return self._refined(source, item, options)
        try:
            finding = self.searched(source, item, options)
        except UndeterminedError as error:
            if search.kind or search.grid:
                raise
            return Finding((), "none", 0.0, str(error.__cause__))
        if finding.kind in _KINDS_BY_CHANNEL and source.axes.channels > 1:
            return self._by_channel(source, item, replace(options, search=search._replace(kind=finding.kind)), finding)
        return finding

    def searched(self, source: Source, item: Index, options: Options, channel: int | None = None) -> Finding:
        """The PSF of one channel, or of their mean."""
        from ..psf.blind.search import find_psf  # with much of SciPy

        search = options.search or Search()
        try:
            with self._active() as backend:
                return find_psf(backend, _view(source, item, options, channel), search, source.axes.restored)
        except UndeterminedError as error:
            as_kind = f" as {search.kind}" if search.kind else ""
            raise UndeterminedError(f"no PSF can be found{as_kind}: {error}") from error

    def _by_channel(self, source: Source, item: Index, options: Options, of_mean: Finding) -> Finding:
        """A PSF for each channel. One that does not clearly show its own gets the mean's."""
        psfs = list(of_mean.psfs) * source.axes.channels
        for channel in range(len(psfs)):
            with suppress(UndeterminedError):
                finding = self.searched(source, item, options, channel)
                if finding.warning is None:
                    psfs[channel] = finding.psfs[0]
        return of_mean._replace(psfs=tuple(psfs))

    def _refined(self, source: Source, item: Index, options: Options) -> Finding:
        from ..psf.blind.search import refined

        psfs = [psf.as_given for psf in options.psfs]
        stretches = []
        with self._active() as backend:
            for number, psf in enumerate(psfs):
                factors = np.ones(options.rank)
                with suppress(UndeterminedError):  # a flat image says nothing against it
                    view = _view(source, item, options, number if len(psfs) > 1 else None)
                    psfs[number], factors = refined(backend, view, psf)
                stretches.append(" x ".join(f"{factor:.2f}" for factor in factors))
        return Finding(tuple(psfs), "refined", None, f"the PSF's widths were multiplied by {', and '.join(stretches)}")

    @contextmanager
    def _active(self) -> Iterator[Backend]:
        """Single precision is enough. No gradient passes through an estimate, so PyTorch is never needed."""
        if self.backend is None or self.backend == "torch":
            kind = backend_class(default_backend())
            device = kind.resolve_device(None)
        else:
            kind = backend_class(self.backend)
            device = kind.resolve_device(self.device)
        backend = kind(np.float32, device)
        try:
            with backend.active():
                yield backend
        finally:
            backend.release()


def _view(source: Source, item: Index, options: Options, channel: int | None) -> View:
    channels = slice(None) if channel is None else slice(channel, channel + 1)

    def read(pixels: list[np.ndarray]) -> Block:
        block = on_host(Source.block(source, item, pixels))  # at once, even from a Dask array
        bad = block.bad
        if block.deviations is not None:
            is_unusable = ~np.isfinite(block.deviations)
            bad = is_unusable if bad is None else is_unusable | bad
        return Block(block.values[:, channels], None if bad is None else bad[:, channels])

    return read_view(read, source.axes.restored, source.encoding, options.gamma, options.saturation)
