"""Restore image files, folders of them, or those that match a pattern, on a disk or at a URL."""

import argparse
import json
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import asdict
from functools import partial
from math import prod
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .. import io
from ..arrays.memory import parse_size, share_one_heap
from ..batch import records
from ..batch.files import Batch, options_for
from ..batch.jobs import Job, find_jobs, passed_over
from ..batch.light import shares_kept
from ..batch.mirror import Mirror
from ..batch.remote import run_mirrored
from ..batch.results import FileResult, tally
from ..batch.shared_files import run_on_cluster
from ..errors import UsageError
from ..estimation.calibration import NOISE_ESTIMATORS
from ..execution.cluster import cluster_driver
from ..execution.driver import Driver, local_driver
from ..execution.first_run import quickest_backend
from ..execution.masks import checked_deviations
from ..execution.worker import Worker
from ..io import format_of
from ..io.atomic import remove_abandoned
from ..methods import configure
from ..model.psf_batch import is_kernel_for_each
from ..options import Options
from ..psf.from_optics import Modeller, Optics
from . import psf_argument
from .options import method_options
from .restore_flags import add_flags, check_flags, layout_of
from .terminal import progress_bar, say


class _Asked(NamedTuple):
    """What the flags say of how to restore."""

    options: Options
    optics: Modeller | None
    noise_map: np.ndarray | None
    files: list[Path]  # that were read for those, or may have been


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_flags(parser)


def run(arguments: argparse.Namespace) -> int:
    check_flags(arguments)
    with Mirror() as mirror:
        try:
            return _run(_with_local_names(arguments, mirror), mirror)
        except UsageError as error:
            raise UsageError(mirror.with_urls(str(error))) from error
        except OSError as error:
            raise OSError(mirror.with_urls(str(error))) from error


def _with_local_names(arguments: argparse.Namespace, mirror: Mirror) -> argparse.Namespace:
    """The arguments with a local name for each URL. What all the files need is fetched."""
    local = argparse.Namespace(**vars(arguments))
    local.inputs = list(map(mirror.name_for, arguments.inputs))
    local.output = mirror.name_for(arguments.output)
    local.report = arguments.report and mirror.name_for(arguments.report)
    local.psf = list(map(mirror.fetched, arguments.psf or ()))
    for name in ("target_psf", "noise_std", "freeze_from"):
        if isinstance(text := getattr(arguments, name), str):
            setattr(local, name, mirror.fetched(text))
    return local


def _run(arguments: argparse.Namespace, mirror: Mirror) -> int:
    asked = _asked(arguments)
    max_memory = None if arguments.max_memory is None else parse_size(arguments.max_memory)
    if max_memory:
        share_one_heap()
    with mirror.standing_in(arguments.inputs):
        jobs, others, unreadable = find_jobs(
            arguments.inputs,
            arguments.output,
            arguments.format,
            asked.files,
            arguments.stack,
            arguments.uncertainty,
            mirror.record_in,
            arguments.combine,
        )
        has_urls = any(mirror.is_mirrored(path) for job in jobs for path in (job.source, job.target))
        stamps = {job: _stamp_of(job) for job in jobs if has_urls}
    if arguments.freeze or (asked.options.search and asked.options.search.kind == "beads"):
        mirror.fetch(jobs[0].inputs)
    options = asked.options if asked.optics else options_for(jobs[0], asked.options, arguments.axes)
    page = None if arguments.report is None else _report_path(arguments, jobs[0].target, mirror)
    to_freeze = _job_to_freeze(arguments, jobs)
    parameters = _parameters(arguments, asked._replace(options=options), to_freeze)
    label = jobs[0].source.name if len(jobs) == 1 else f"{len(jobs)} files"
    all_jobs = [to_freeze, *jobs] if to_freeze else jobs
    sizes = (mirror.size_of(job.inputs) or _values_in(job) for job in all_jobs)
    results = []
    with _swept(jobs), _driver(arguments, max_memory, sizes) as driver, progress_bar(label) as progress:
        batch = Batch(
            driver,
            options,
            parameters,
            arguments.axes,
            arguments.dtype,
            arguments.overwrite,
            asked.noise_map,
            asked.optics,
            layout_of(arguments),
            max_memory,
        )
        if to_freeze:
            batch = _frozen(batch, to_freeze, mirror)
        if others:
            say(mirror.with_urls(passed_over(others)))
        for folder in unreadable:
            say(f"error: {folder}: this folder cannot be read")
        run_files = partial(run_on_cluster, batch) if driver.remote else batch.run
        for result in run_mirrored(batch, run_files, mirror, stamps, progress) if stamps else run_files(jobs, progress):
            results.append(result)
            _tell(result, mirror)
            if arguments.json:
                kept = shares_kept(batch, result, mirror) if page else []
                print(json.dumps(_as_json(result, parameters, mirror) | {"light_kept": kept}), flush=True)
    if page:
        from ..batch.page import write_report

        write_report(page, batch, results, mirror)
    counts = tally(results)
    if counts["skipped"] or (counts["failed"] and len(jobs) > 1):
        say("{restored} restored, {skipped} skipped as already finished, {failed} failed".format(**counts))
    return int(bool(counts["failed"] or unreadable))


def _stamp_of(job: Job) -> dict[str, Any]:
    try:
        return records.stamp_of(job.source, job.members)
    except OSError:  # its own turn will say what is wrong with it
        return {}


@contextmanager
def _swept(jobs: list[Job]) -> Iterator[None]:
    """Clear the outputs' folders of what killed runs left before the block, and of what killed workers left after."""
    folders = {job.target.parent for job in jobs}
    for folder in folders:
        remove_abandoned(folder)
    try:
        yield
    finally:
        for folder in folders:
            remove_abandoned(folder)


def _asked(arguments: argparse.Namespace) -> _Asked:
    method = configure(arguments.method, method_options(arguments))
    psfs, optics = psf_argument.load_for_files(arguments.psf or ())
    if arguments.combine and len(psfs) == 1 and isinstance(psfs[0], np.ndarray) and psfs[0].ndim == 3:
        psfs = list(psfs[0]) if is_kernel_for_each(psfs[0]) else psfs
    target = None if arguments.target_psf is None else psf_argument.load_single(arguments.target_psf, "--target-psf")
    files = [Path(name) for name in (*(arguments.psf or ()), arguments.target_psf) if name]
    noise_map = None
    if _names_a_file(arguments.noise_std):
        path = Path(arguments.noise_std)
        files.append(path)
        noise_map = checked_deviations(psf_argument.array_from(path, "the map of the noise"))
    options = Options.checked(
        psfs,
        method,
        noise_std=arguments.noise_std if noise_map is None else noise_map,
        gain=arguments.gain,
        boundary=arguments.boundary,
        saturation=arguments.saturation,
        gamma=arguments.gamma,
        outliers=arguments.outliers,
        stripes=arguments.stripes,
        refine_psf=arguments.refine_psf,
        target_psf=target,
        uncertainty=arguments.draws or arguments.uncertainty,
    )
    return _Asked(options, optics, noise_map, files)


def _names_a_file(noise_std: float | str | None) -> bool:
    if not isinstance(noise_std, str) or noise_std in NOISE_ESTIMATORS:
        return False
    return Path(noise_std).exists() or format_of(Path(noise_std)) is not None


def _report_path(arguments: argparse.Namespace, first_target: Path, mirror: Mirror) -> Path:
    from ..batch.page import check_report_path

    output = Path(arguments.output)
    folder = output.parent if first_target == output else output
    page = Path(arguments.report or folder / "report.html")
    check_report_path(page, arguments.overwrite, mirror)
    return page


def _job_to_freeze(arguments: argparse.Namespace, jobs: list[Job]) -> Job | None:
    """The one whose input everything is estimated from, if there is to be one."""
    if not (arguments.freeze_from or arguments.freeze):
        return None
    chosen = Job(Path(arguments.freeze_from), jobs[0].target) if arguments.freeze_from else jobs[0]
    if not chosen.source.exists():
        raise UsageError(f"the image to freeze from, {chosen.source}, does not exist")
    if any(path.exists() and path.samefile(chosen.source) for job in jobs for path in job.outputs):
        raise UsageError(f"the output {chosen.source} is also an input; choose another -o")
    return chosen


def _parameters(arguments: argparse.Namespace, asked: _Asked, to_freeze: Job | None) -> dict[str, Any]:
    """For the outputs' records."""
    others: dict[str, Any] = {
        "axes": arguments.axes,
        "dtype": arguments.dtype,
        **{name: value for name, value in layout_of(arguments)._asdict().items() if value is not None},
        "frozen_from": to_freeze and records.stamp_of(to_freeze.source, to_freeze.slices),
    }
    if arguments.combine:
        others["combine"] = True
    if asked.noise_map is not None:
        others["noise_std"] = records.fingerprint_of(asked.noise_map)
    if isinstance(asked.optics, Optics):
        others["optics"] = asked.optics.recorded
    return records.parameters_of(asked.options, **others)


def _driver(
    arguments: argparse.Namespace, max_memory: int | None, sizes: Iterable[int]
) -> AbstractContextManager[Driver]:
    backend = arguments.backend
    if arguments.scheduler or arguments.workers:
        return cluster_driver(Worker(backend), arguments.tile, max_memory, arguments.scheduler, arguments.workers)
    if backend is None and max_memory is None:  # NumPy takes three times the memory
        backend = quickest_backend(sizes)
    return local_driver(Worker(backend), arguments.tile, max_memory)


def _frozen(batch: Batch, job: Job, mirror: Mirror) -> Batch:
    try:
        batch = batch.frozen_from(job)
    except Exception as error:  # decoders raise errors of many kinds
        raise UsageError(f"cannot freeze from {job.source}: {error}") from error
    if batch.frozen and (finding := batch.frozen.finding):
        say(mirror.with_urls(f"{job.source}: {finding.warning or finding}"))
    return batch


def _tell(result: FileResult, mirror: Mirror) -> None:
    if result.error:
        say(mirror.with_urls(f"error: {result.job.source}: {result.error}"))
    for note in result.notes:
        say(mirror.with_urls(f"{result.job.source}: {note}"))


def _as_json(result: FileResult, parameters: dict[str, Any], mirror: Mirror) -> dict[str, Any]:
    """A file that was not restored has the same keys, with null or an empty list."""
    report = result.report
    findings = report.findings if report else ()
    has_deviation = parameters["parameters"].get("uncertainty")

    def by_plane(name: str) -> list[Any]:
        return getattr(report.planes, name).tolist() if report else []

    return {
        "format": records.RECORD_FORMAT,
        "input": mirror.with_urls(str(result.job.source)),
        "output": mirror.with_urls(str(result.job.target)),
        "deviation": mirror.with_urls(str(result.job.outputs[-1])) if has_deviation else None,
        "status": result.status,
        "error": result.error and mirror.with_urls(result.error),
        **parameters,
        "backend": next(iter(by_plane("backend")), None),
        "noise_std": by_plane("noise_std"),
        "iterations": max(by_plane("iterations"), default=None),
        "scene": by_plane("scene"),
        "camera": by_plane("camera"),
        "gamma": by_plane("gamma"),
        "outliers": report.left_out if report else None,
        "corrections": list(map(asdict, report.corrections)) if report else [],
        "changed": report.changed if report else None,
        "warnings": list(map(str, report.warnings)) if report else [],
        "psf_kind": [finding.kind for finding in findings],
        "psf_confidence": [finding.confidence for finding in findings],
        "psf_runner_up": [finding.runner_up or None for finding in findings],
        "psf_models": [model for finding in findings for model in finding.models],
        "frames": list(map(asdict, report.frames)) if report else [],
        "copied_channels": result.copied,
        "tiles": result.tiles,
        "clipped": result.clipped,
        "notes": result.notes,
        "seconds": round(result.seconds, 3),
    }


def _values_in(job: Job) -> int:
    """How many values a job's input has, from its header."""
    try:
        with io.reading(job.source, job.slices) as contents:
            return sum(prod(picture.values.shape) for picture in contents.pictures)
    except Exception:  # its own turn will say what is wrong with it
        return 0
