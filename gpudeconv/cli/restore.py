"""Restore image files, folders of them, or those that match a pattern."""

import argparse
import json
import re
from dataclasses import asdict
from pathlib import Path
from typing import Any

from ..arrays.memory import parse_size
from ..backends import BACKENDS, backend_class
from ..batch import records
from ..batch.files import Batch, FileResult, options_for, tally
from ..batch.jobs import Job, find_jobs, passed_over
from ..batch.shared_files import run_on_cluster
from ..errors import UsageError
from ..estimation.calibration import NOISE_ESTIMATORS
from ..execution.cluster import cluster_driver
from ..execution.driver import local_driver
from ..execution.source import checked_deviations
from ..execution.worker import Worker
from ..io import FORMATS, format_of
from ..io.atomic import remove_abandoned
from ..methods import METHODS, configure
from ..methods.base import Spec
from ..model.grid import BOUNDARIES
from ..options import OPTICS, Options, Search
from ..psf.from_optics import Optics
from . import psf_argument
from .first_run import quickest_backend, values_in
from .options import add_method_flags, method_options, number_or_name
from .terminal import progress_bar, say

_TYPES = ("uint8", "uint16", "int16", "int32", "float32", "float64")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("inputs", nargs="+", metavar="INPUT", help="files, folders, or quoted patterns such as 'scans/**/*.tif'")
    add("--psf", action="append", help=f"{psf_argument.HELP}. Repeat it for each channel, or leave it out")
    add("--refine-psf", action="store_true", help="correct the PSF's width along each axis, from the image")
    add("--target-psf", metavar="PSF", help="restore to this narrower PSF, and not to single pixels")
    add("-o", "--output", required=True, metavar="FILE|FOLDER")
    add("--method", default="auto", choices=METHODS)
    add(
        "--noise-std",
        type=number_or_name,
        metavar="N|FILE",
        help="in the image's units, or an image with a deviation for each pixel; estimated by default",
    )
    add(
        "--gamma",
        type=number_or_name,
        metavar="N|srgb",
        help="the tone curve to undo and put back, 1 for none; decided by default",
    )
    add(
        "--outliers",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="leave out pixels that the blur cannot have made, and a collar of zeros",
    )
    add(
        "--stripes",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="take off offsets of whole rows or columns that the blur cannot have made",
    )
    add(
        "--gain",
        type=number_or_name,
        metavar="N|auto",
        help="for photon noise: the variance that each unit of signal adds",
    )
    add(
        "--saturation",
        type=float,
        metavar="N",
        help="the level at which the sensor clips; found by default, inf for none",
    )
    add("--boundary", default="open", choices=BOUNDARIES)
    add(
        "--axes",
        type=str.upper,
        help="a letter for each axis, from TCZYX and Q for any other, where the file does not say",
    )
    add(
        "--freeze",
        action="store_true",
        help="estimate the noise, any PSF that is to be found, and all else once, from the first input",
    )
    add("--stack", action="store_true", help="take the files of each folder as the slices of one stack")
    add("--freeze-from", type=Path, metavar="IMAGE", help="the same, from this image")
    add = parser.add_argument_group("output").add_argument
    add("--dtype", choices=_TYPES, help="float32 by default; the input's own type for PNG and JPEG")
    add("--format", metavar="SUFFIX", help="of the files in an output folder, such as tif; by default the input's own")
    add("--overwrite", action="store_true", help="replace outputs that came from other inputs or settings")
    add("--json", action="store_true", help="print a line of JSON for each file")
    add(
        "--report",
        nargs="?",
        const="",
        metavar="HTML",
        help="write a page of crops; report.html beside the output by default",
    )
    add = parser.add_argument_group("resources").add_argument
    add("--backend", choices=BACKENDS)
    add(
        "--tile",
        type=int,
        metavar="N",
        help="the side of a tile; by default only images too large for memory are tiled",
    )
    add("--max-memory", metavar="SIZE", help="such as 2GiB; a share of what is free by default")
    add("--scheduler", metavar="ADDRESS", help="of a Dask cluster to do the work")
    add(
        "--workers", type=int, metavar="N", help="start this many Dask workers here, or wait for as many at --scheduler"
    )
    add_method_flags(parser)


def run(arguments: argparse.Namespace) -> int:
    _check(arguments)
    method = configure(arguments.method, method_options(arguments))
    psfs = list(map(psf_argument.load_psf, arguments.psf or ())) or [Search()]
    optics = psfs[0] if isinstance(psfs[0], Optics) else None
    psfs = [Search(OPTICS) if isinstance(own, Optics) else own for own in psfs]
    target = None if arguments.target_psf is None else psf_argument.load_single(arguments.target_psf, "--target-psf")
    named = (*(arguments.psf or ()), arguments.target_psf)
    noise, also_read, deviations = arguments.noise_std, [Path(own) for own in named if own], None
    if isinstance(noise, str) and noise not in NOISE_ESTIMATORS and (Path(noise).exists() or format_of(Path(noise))):
        also_read.append(Path(noise))
        noise = deviations = checked_deviations(psf_argument.array_from(Path(noise), "the map of the noise"))
    options = Options.checked(
        psfs,
        method,
        noise_std=noise,
        gain=arguments.gain,
        boundary=arguments.boundary,
        saturation=arguments.saturation,
        gamma=arguments.gamma,
        outliers=arguments.outliers,
        stripes=arguments.stripes,
        refine_psf=arguments.refine_psf,
        target_psf=target,
    )
    max_memory = None if arguments.max_memory is None else parse_size(arguments.max_memory)
    jobs, others = find_jobs(arguments.inputs, arguments.output, arguments.format, also_read, arguments.stack)
    options = options if optics else options_for(jobs[0], options, arguments.axes)
    page = None if arguments.report is None else _report_path(arguments, jobs[0].target)
    model = arguments.freeze_from or (jobs[0].source if arguments.freeze else None)
    first = Job(arguments.freeze_from, jobs[0].target) if arguments.freeze_from else jobs[0]
    if model and not model.exists():
        raise UsageError(f"the image to freeze from, {model}, does not exist")
    if model and any(job.target.exists() and job.target.samefile(model) for job in jobs):
        raise UsageError(f"the output {model} is also an input; choose another -o")
    parameters = records.parameters_of(
        options,
        axes=arguments.axes,
        dtype=arguments.dtype,
        frozen_from=model and records.stamp_of(model, first.members * bool(first.slices)),
    )
    parameters["parameters"] |= {} if deviations is None else {"noise_std": records.fingerprint_of(deviations)}
    parameters["parameters"] |= {"optics": optics._asdict()} if optics else {}
    spread, backend = arguments.scheduler or arguments.workers, arguments.backend
    if not (backend or spread or max_memory):  # NumPy takes three times the memory
        backend = quickest_backend(map(values_in, [first] * bool(model) + jobs))
    resources = Worker(backend), arguments.tile, max_memory
    running = cluster_driver(*resources, arguments.scheduler, arguments.workers) if spread else local_driver(*resources)
    results = []
    with running as driver, progress_bar(jobs[0].source.name if len(jobs) == 1 else f"{len(jobs)} files") as progress:
        batch = Batch(
            driver,
            options,
            parameters,
            arguments.axes,
            arguments.dtype,
            arguments.overwrite,
            deviations,
            optics=optics.psfs_for if optics else None,
        )
        batch = _frozen(batch, first) if model else batch
        if batch.frozen and (finding := batch.frozen.finding):
            say(f"{model}: {finding.warning or finding}")
        if others:
            say(passed_over(others))
        for folder in {job.target.parent for job in jobs}:
            remove_abandoned(folder)
        for result in run_on_cluster(batch, jobs, progress) if spread else batch.run(jobs, progress):
            results.append(result)
            _tell(result, parameters if arguments.json else None)
    if page:
        from ..batch.page import write_report

        write_report(page, batch, results)
    counts = tally(results)
    if counts["skipped"] or (counts["failed"] and len(jobs) > 1):
        say("{restored} restored, {skipped} skipped as already finished, {failed} failed".format(**counts))
    return int(counts["failed"] > 0)


def _check(arguments: argparse.Namespace) -> None:
    for name in ("tile", "workers"):
        if (value := getattr(arguments, name)) is not None:
            Spec(int, "", least=1).checked(f"--{name}", value)
    if arguments.axes and not (
        re.fullmatch("[TCZYXSQ]+", arguments.axes) and not re.search(r"([^Q]).*\1", arguments.axes)
    ):
        raise UsageError(
            f"--axes takes each of T, C, Z, Y and X at most once, and Q for any other, not {arguments.axes!r}"
        )
    if arguments.format and format_of(Path(f"x.{arguments.format.lstrip('.')}")) is None:
        raise UsageError(
            f"unknown --format {arguments.format!r}; choose from {', '.join(s[0][1:] for s in FORMATS.values())}"
        )
    if arguments.backend and not arguments.scheduler:
        backend_class(arguments.backend)


def _report_path(arguments: argparse.Namespace, first_target: Path) -> Path:
    from ..batch.page import check_report_path

    output = Path(arguments.output)
    page = Path(arguments.report or (output.parent if first_target == output else output) / "report.html")
    check_report_path(page, arguments.overwrite)
    return page


def _frozen(batch: Batch, model: Job) -> Batch:
    try:
        return batch.frozen_from(model)
    except Exception as error:  # decoders raise errors of many kinds
        raise UsageError(f"cannot freeze from {model.source}: {error}") from error


def _tell(result: FileResult, parameters: dict[str, Any] | None) -> None:
    for message in filter(None, (result.error, *result.notes)):
        say(f"{'error: ' * bool(result.error)}{result.job.source}: {message}")
    if parameters is None:
        return

    report = result.report
    findings = report.findings if report else ()

    def each(name: str) -> list[Any]:
        return getattr(report.planes, name).tolist() if report else []

    record = {
        "format": records.RECORD_FORMAT,
        "input": str(result.job.source),
        "output": str(result.job.target),
        "status": result.status,
        "error": result.error,
        **parameters,
        "backend": next(iter(each("backend")), None),
        "noise_std": each("noise_std"),
        "iterations": max(each("iterations"), default=None),
        "scene": each("scene"),
        "camera": each("camera"),
        "gamma": each("gamma"),
        "outliers": report.left_out if report else None,
        "corrections": [asdict(correction) for correction in report.corrections] if report else [],
        "changed": report.changed if report else None,
        "warnings": list(map(str, report.warnings)) if report else [],
        "psf_kind": [own.kind for own in findings],
        "psf_confidence": [own.confidence for own in findings],
        "tiles": result.tiles,
        "clipped": result.clipped,
        "notes": result.notes,
        "seconds": round(result.seconds, 3),
    }
    print(json.dumps(record), flush=True)
