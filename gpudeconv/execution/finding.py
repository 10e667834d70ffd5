"""Settle an item's PSFs from its pixels, where they were left out or are to be refined."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ..backends import backend_class
from ..backends.protocol import Backend
from ..options import Search, Settings
from ..psf.blind.view import View, read_view
from ..psf.finding import Finding, UndeterminedError
from ..restoration.prepare import Block
from .choice import default_backend
from .source import Index, Source, on_host


@contextmanager
def _backend(name: str | None, device: Any) -> Iterator[Backend]:
    """Single precision is enough, and no gradient passes through an estimate."""
    name, device = (name, device) if name not in (None, "torch") else (default_backend(), None)
    backend = backend_class(str(name))(np.float32, backend_class(str(name)).placed(device))
    try:
        with backend.active():
            yield backend
    finally:
        backend.release()


def _view(source: Source, item: Index, settings: Settings, channel: int | None) -> View:
    def read(pixels: list[np.ndarray]) -> Block:
        block = on_host(Source.block(source, item, pixels))  # at once, even from a Dask array
        bad = block.bad
        if block.deviations is not None:
            bad = ~np.isfinite(block.deviations) | (False if bad is None else bad)
        parts = block.values, bad
        return Block(*(own if own is None or channel is None else own[:, channel : channel + 1] for own in parts))

    return read_view(read, source.axes.restored, source.encoding, settings.gamma, settings.saturation)


def found_in(
    source: Source, item: Index, settings: Settings, name: str | None, device: Any, channel: int | None = None
) -> Finding:
    """From one channel, or from their mean."""
    from ..psf.blind.search import find_psf  # with much of SciPy

    search = settings.search or Search()
    try:
        with _backend(name, device) as backend:
            return find_psf(backend, _view(source, item, settings, channel), search, source.axes.restored)
    except UndeterminedError as error:
        raise UndeterminedError(f"no PSF can be found{f' as {search.kind}' * bool(search.kind)}: {error}") from None


def settled(source: Source, item: Index, settings: Settings, name: str | None, device: Any) -> tuple[Settings, Finding]:
    """The settings with their PSFs, and how those were found."""
    if settings.search is None:
        finding = _refined(source, item, settings, name, device)
    else:
        try:
            finding = found_in(source, item, settings, name, device)
        except UndeterminedError as error:
            if settings.search.kind or settings.search.grid:
                raise
            finding = Finding((), "none", 0.0, str(error).partition(": ")[2])
        if finding.kind in ("stars", "beads", "edge") and source.axes.channels > 1:
            finding = _by_channel(source, item, settings, name, device, finding)
    psfs: list[Any] = [*finding.psfs] or [None]
    return settings.with_psfs(psfs, source.axes.rank), finding


def _by_channel(
    source: Source, item: Index, settings: Settings, name: str | None, device: Any, shared: Finding
) -> Finding:
    """Seeing and diffraction depend on the wavelength. A channel that does not show its own PSF gets the mean's."""
    settings = replace(settings, search=(settings.search or Search())._replace(kind=shared.kind))
    psfs = list(shared.psfs) * source.axes.channels
    for channel in range(len(psfs)):
        with suppress(UndeterminedError):
            own = found_in(source, item, settings, name, device, channel)
            psfs[channel] = psfs[channel] if own.warning else own.psfs[0]
    return shared._replace(psfs=tuple(psfs))


def _refined(source: Source, item: Index, settings: Settings, name: str | None, device: Any) -> Finding:
    from ..psf.blind.search import refined

    psfs, factors = settings.given_psfs, []
    with _backend(name, device) as backend:
        for channel, psf in enumerate(psfs):
            own = np.ones(settings.rank)
            with suppress(UndeterminedError):  # a flat image says nothing against it
                view = _view(source, item, settings, channel if len(psfs) > 1 else None)
                psfs[channel], own = refined(backend, view, psf)
            factors.append(" x ".join(f"{factor:.2f}" for factor in own))
    told = ", and ".join(factors)
    return Finding(tuple(psfs), "refined", None, f"the PSF's widths were multiplied by {told}")
