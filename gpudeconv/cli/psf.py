"""Find, make or prepare a PSF, or inspect one and its transfer function."""

import argparse
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from .. import io
from ..batch.file_layout import pictures_in, source_of
from ..batch.files import options_for
from ..batch.jobs import Job
from ..errors import UsageError
from ..execution.finding import Finder
from ..io.atomic import replacing
from ..io.picture import Contents, FileError, whole
from ..io.slices import from_pages
from ..model.blur import frequencies
from ..model.field import Field, as_applied, each_psf
from ..model.psfs import centroid_offset, check_psf
from ..options import Options, Search
from ..psf import prepare
from ..psf.finding import Finding
from ..psf.from_optics import Optics
from . import figures, psf_argument
from .first_run import quickest_backend

_PANEL = 320


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("psf", nargs="?", help=psf_argument.HELP)
    summary = "find the PSF in this image, of the kind that is named if one is; or refine the PSF that is given"
    parser.add_argument("--from", dest="image", type=Path, metavar="IMAGE", help=summary)
    parser.add_argument("--axes", type=str.upper, help="of that image, as for restore")
    parser.add_argument("-o", "--output", type=Path, help="save it, in a format that holds floats; a field, as .npz")
    parser.add_argument("--figure", type=Path, metavar="PNG", help="draw the PSF and its transfer function")
    parser.add_argument("--prepare", action="store_true", help="remove the pedestal, centre and trim")
    parser.add_argument("--pedestal", type=float, metavar="N", help="the level to remove, instead of the rim's median")
    for whose in ("psf", "image"):
        summary = f"the {whose}'s pixel size, such as 0.3 or 300x130x130; give both to resample"
        parser.add_argument(f"--{whose}-pixel-size", type=psf_argument.numbers, metavar="N", help=summary)
    parser.add_argument("--overwrite", action="store_true")


def run(arguments: argparse.Namespace) -> int:
    if arguments.figure:
        figures.check_figure_path(arguments.figure, arguments.overwrite)
    inputs = {Path(own).resolve() for own in (arguments.psf, arguments.image) if own}
    for path in filter(None, (arguments.output, arguments.figure)):
        if path.resolve() in inputs:
            raise UsageError(f"{path} is the input; name another file")
    psf = Search() if arguments.psf is None else psf_argument.load_psf(arguments.psf)
    if arguments.image:
        psf = _found(arguments.image, arguments.axes, psf)
    elif isinstance(psf, Search | Optics):
        raise UsageError("give a PSF, or an image to find one in with --from")
    given = {name: getattr(arguments, name) for name in ("pedestal", "psf_pixel_size", "image_pixel_size")}
    if arguments.prepare or any(value is not None for value in given.values()):
        if isinstance(psf, Field):
            raise UsageError("a field cannot be prepared or resampled; do that to each of its PSFs")
        psf = prepare(psf, **given)
    field, psf = (psf, each_psf(psf).mean(0)) if isinstance(psf, Field) else (None, psf)
    check_psf(psf)
    psf = psf / psf.sum(dtype=np.float64)
    shape = tuple(max(n, 64 if psf.ndim == 3 else 256) for n in psf.shape)
    gain = abs(np.fft.fftn(psf, shape, range(psf.ndim)))
    if field:
        print(f"nodes: {' x '.join(str(len(own)) for own in field.positions)}; what follows is of their mean")
    present = bool(arguments.output) and arguments.output.exists() and not arguments.overwrite
    if present and not _holds(arguments.output, field or psf):
        raise UsageError(f"{arguments.output} exists; pass --overwrite, or name another file")
    _describe(psf, gain)
    if arguments.output and not present:
        _save(arguments.output, field or psf)
    if arguments.figure:
        figures.draw(_panels(psf, np.fft.fftshift(gain)) + ([_nodes(field)] if field else []), arguments.figure)
    return 0


def _found(image: Path, axes: str | None, psf: Any) -> np.ndarray | Field:
    """From the file's first image, and the mean of its channels."""
    try:
        with io.reading(image) as contents:
            if isinstance(psf, Optics):
                finding = psf.psfs_for(pictures_in(contents, axes, 2)[0])
                if len(finding.psfs) > 1:
                    finding = finding._replace(psfs=finding.psfs[:1], detail=f"{finding}. What follows is of the first")
            else:
                finding = _estimated(Job(image, image), contents, axes, psf)
    except (UsageError, FileError) as error:
        raise UsageError(f"{image}: {error}") from None
    except Exception as error:  # decoders raise errors of many kinds
        raise UsageError(f"cannot read the image {image}: {error}") from error
    if not finding.psfs:
        raise UsageError(f"{image}: no PSF was found: {finding.detail}")
    print(finding.warning or finding)
    return finding.psfs[0]


def _estimated(job: Job, contents: Contents, axes: str | None, psf: Any) -> Finding:
    if isinstance(psf, Search) and psf == Search():
        psf = Search("beads" if set(axes or from_pages(contents.pictures)[0].axes) & set("ZQ") else None)
    options = Options.checked([psf], refine_psf=not isinstance(psf, Search))
    options = options_for(job, options, axes)
    source = source_of(pictures_in(contents, axes, options.rank, "npy")[0], options)
    finder = Finder(quickest_backend([prod(source.axes.shape)]))
    find = finder.searched if options.search else finder.psfs_of
    return find(source, source.first_item, options)


def _holds(path: Path, psf: np.ndarray | Field) -> bool:
    """Whether the file is this very result, so that the same command may be run again."""
    try:
        if isinstance(psf, Field):
            saved = Field.load(path)
            return all(map(_same, (saved.psfs, *saved.positions), (psf.psfs, *psf.positions)))
        with io.reading(path) as contents:
            return _same(whole(contents.pictures[0].values), psf)
    except Exception:  # decoders raise errors of many kinds
        return False


def _same(first: np.ndarray, second: np.ndarray) -> bool:
    return first.shape == second.shape and np.allclose(first, second, 1e-9, 0)


def _save(path: Path, psf: np.ndarray | Field) -> None:
    try:
        if not isinstance(psf, Field):
            return io.write_array(path, psf)
        if path.suffix.lower() != psf_argument.FIELD_SUFFIX:
            raise FileError(f"a field is saved as {psf_argument.FIELD_SUFFIX}")
        with replacing(path) as partial:
            psf.save(partial)
    except FileError as error:
        raise UsageError(f"cannot write {path}: {error}") from error


def _nodes(field: Field) -> dict[str, np.ndarray]:
    """Laid out as they lie; of a stack, seen from the side with depth downwards."""
    psfs = as_applied(field).psfs
    psfs = psfs[:, psfs.shape[1] // 2, :, :, psfs.shape[4] // 2] if psfs.ndim == 6 else psfs
    mosaic = psfs if psfs.ndim == 2 else np.block(list(map(list, psfs)))
    return {"each node's root": _enlarged(255 * np.sqrt(mosaic.clip(0) / mosaic.max()))}


def _describe(psf: np.ndarray, gain: np.ndarray) -> None:
    peak: tuple[Any, ...] = np.unravel_index(psf.argmax(), psf.shape)
    profiles = [psf[(*peak[:axis], slice(None), *peak[axis + 1 :])] for axis in range(psf.ndim)]
    fine = [np.interp(np.arange(-1, p.size, 0.01), np.arange(-1, p.size + 1), np.pad(p, 1)) for p in profiles]
    weak = gain[..., : gain.shape[-1] // 2 + 1] < 0.01
    radius = np.sqrt(sum(f**2 for f in frequencies(gain.shape)))
    print(f"shape: {' x '.join(map(str, psf.shape))}")
    print(f"centre of mass, in pixels from index n // 2: {', '.join(f'{x:+z.2f}' for x in centroid_offset(psf))}")
    print(f"width at half maximum, in pixels: {', '.join(f'{np.sum(p >= psf.max() / 2) / 100:.1f}' for p in fine)}")
    print(f"frequencies passed at under 1%: {weak.mean():.0%}", end="")
    print(f", from {radius[weak].min():.2f} cycles a pixel" if weak.any() else "")


def _panels(psf: np.ndarray, gain: np.ndarray) -> list[dict[str, np.ndarray]]:
    rows = []
    for view, axis in {"xy ": 0, "xz ": 1}.items() if psf.ndim == 3 else {"": None}.items():
        light, passed = (np.atleast_2d(a if axis is None else a.take(a.shape[axis] // 2, axis)) for a in (psf, gain))
        panels = {
            f"{view}PSF": light / psf.max(),
            f"{view}PSF, over four decades": _decades(light / psf.max(), 4),
            f"{view}transfer function, over three decades": _decades(passed, 3),
        }
        rows.append({caption: _enlarged(255 * image) for caption, image in panels.items()})
    return rows


def _decades(values: np.ndarray, count: int) -> np.ndarray:
    return 1 + np.log10(np.maximum(values, 10.0**-count)) / count


def _enlarged(image: np.ndarray) -> np.ndarray:
    sides = [max(_PANEL * n // max(image.shape), 40) for n in image.shape]
    return image[np.ix_(*(np.arange(side) * n // side for side, n in zip(sides, image.shape)))]
