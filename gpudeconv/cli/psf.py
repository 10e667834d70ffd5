"""Find, make or prepare a PSF, or inspect one and its transfer function."""

import argparse
from math import prod
from pathlib import Path

import numpy as np

from .. import io
from ..batch.file_layout import pictures_in, source_of
from ..batch.files import options_for
from ..batch.jobs import Job
from ..errors import UsageError
from ..execution.finding import Finder
from ..execution.first_run import quickest_backend
from ..io.atomic import replacing
from ..io.picture import Contents, FileError, whole
from ..io.slices import from_pages
from ..io.urls import local_name, local_path
from ..model.field import Field, flat_psfs
from ..model.psfs import check_psf
from ..options import Options, Search
from ..psf import prepare
from ..psf.finding import Finding
from ..psf.from_optics import Optics
from . import figures, psf_argument
from .psf_description import gain_of, lines_on, panel_of_nodes, panels_of


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("psf", nargs="?", type=local_name, help=psf_argument.HELP)
    summary = "find the PSF in this image, of the kind that is named if one is; or refine the PSF that is given"
    parser.add_argument("--from", dest="image", type=local_path, metavar="IMAGE", help=summary)
    parser.add_argument("--axes", type=str.upper, help="of that image, as for restore")
    parser.add_argument(
        "-o", "--output", type=local_path, help="save it, in a format that holds floats; a field, as .npz"
    )
    parser.add_argument("--figure", type=local_path, metavar="PNG", help="draw the PSF and its transfer function")
    parser.add_argument("--prepare", action="store_true", help="remove the pedestal, centre and trim")
    parser.add_argument("--pedestal", type=float, metavar="N", help="the level to remove, instead of the rim's median")
    for whose in ("psf", "image"):
        summary = f"the {whose}'s pixel size, such as 0.3 or 300x130x130; give both to resample"
        parser.add_argument(f"--{whose}-pixel-size", type=psf_argument.numbers, metavar="N", help=summary)
    parser.add_argument("--overwrite", action="store_true")


def run(arguments: argparse.Namespace) -> int:
    _check_outputs(arguments)
    chosen = _prepared(_chosen(arguments), arguments)
    field = chosen if isinstance(chosen, Field) else None
    psf = flat_psfs(chosen).mean(0) if isinstance(chosen, Field) else chosen
    check_psf(psf)
    psf = psf / psf.sum(dtype=np.float64)
    output = arguments.output
    if output and output.exists() and not arguments.overwrite:
        if not _holds(output, field or psf):
            raise UsageError(f"{output} exists; pass --overwrite, or name another file")
        output = None
    if field:
        print(f"nodes: {' x '.join(str(len(nodes)) for nodes in field.positions)}; what follows is of their mean")
    gain = gain_of(psf)
    print(*lines_on(psf, gain), sep="\n")
    if output:
        _save(output, field or psf)
    if arguments.figure:
        rows = panels_of(psf, gain)
        figures.draw([*rows, panel_of_nodes(field)] if field else rows, arguments.figure)
    return 0


def _check_outputs(arguments: argparse.Namespace) -> None:
    if arguments.figure:
        figures.check_figure_path(arguments.figure, arguments.overwrite)
    inputs = {Path(name).resolve() for name in (arguments.psf, arguments.image) if name}
    for path in (arguments.output, arguments.figure):
        if path and path.resolve() in inputs:
            raise UsageError(f"{path} is the input; name another file")


def _chosen(arguments: argparse.Namespace) -> np.ndarray | Field:
    """The PSF that was named, or found in an image."""
    psf = Search() if arguments.psf is None else psf_argument.load_psf(arguments.psf)
    if arguments.image:
        return _found(arguments.image, arguments.axes, psf)
    if isinstance(psf, Search | Optics):
        raise UsageError("give a PSF, or an image to find one in with --from")
    return psf


def _prepared(psf: np.ndarray | Field, arguments: argparse.Namespace) -> np.ndarray | Field:
    """As it is, unless a flag asks for it to be prepared."""
    keywords = {name: getattr(arguments, name) for name in ("pedestal", "psf_pixel_size", "image_pixel_size")}
    if not arguments.prepare and all(value is None for value in keywords.values()):
        return psf
    if isinstance(psf, Field):
        raise UsageError("a field cannot be prepared or resampled; do that to each of its PSFs")
    return prepare(psf, **keywords)


def _found(image: Path, axes: str | None, psf: psf_argument.Named) -> np.ndarray | Field:
    """Find, model or refine a PSF from the file's first image, and the mean of its channels."""
    try:
        with io.reading(image) as contents:
            if isinstance(psf, Optics):
                picture = pictures_in(contents, axes, 2, optics=psf)[0]
                if not picture.restored_channels:
                    raise FileError("it records only transmitted light, which has no PSF")
                finding = psf.psfs_for(picture)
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


def _estimated(job: Job, contents: Contents, axes: str | None, psf: np.ndarray | Field | Search) -> Finding:
    if isinstance(psf, Search) and psf == Search():
        letters = axes or from_pages(contents.pictures)[0].axes
        psf = Search("beads" if "Z" in letters or "Q" in letters else None)
    options = Options.checked([psf], refine_psf=not isinstance(psf, Search))
    options = options_for(job, options, axes)
    source = source_of(pictures_in(contents, axes, options.rank, "npy")[0], options)
    finder = Finder(quickest_backend([prod(source.axes.shape)]))
    find = finder.searched if options.search else finder.shared_by
    return find(source, [source.first_item], options)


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
