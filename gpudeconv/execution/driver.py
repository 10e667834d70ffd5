"""The one driver: find each item's PSFs if need be, and send images that are alike through an executor together.

Arrays, files and Dask arrays differ only in their source, their writer and their executor.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import islice
from math import prod
from typing import NamedTuple

import numpy as np

from ..backends import backend_class
from ..backends.batches import members_by_class
from ..methods.progress import OnProgress, Progress
from ..options import Options
from ..psf.finding import Finding
from ..restoration.calibrate import Estimates
from ..restoration.plan import Plan
from .attempt import Attempt, Image, Outcome, Resources, Writer
from .cache import release_memory
from .choice import default_backend
from .finding import Finder
from .source import Index, Source
from .tiles import Budget, is_out_of_memory
from .worker import Worker

_LARGEST_SEARCH = 700 << 20  # bytes, about, that the search for a plane's PSF takes if it may


class Frozen(NamedTuple):
    """What one image showed, to be taken as true of others."""

    options: Options  # with the PSFs that were found or refined
    finding: Finding | None  # how, if they were
    estimates: Estimates


class _Planned(NamedTuple):
    image: Image
    plan: Plan


@dataclass(frozen=True)
class Driver(Resources):
    """Restores images with the resources that it is made of."""

    def restore(self, images: list[Image], on_progress: OnProgress | None = None) -> list[Outcome]:
        """Write each image's result and any deviation, and return what is to be reported of it.

        A deviation needs more memory, and so perhaps smaller tiles. It has a pass of its own, so that the result is the
        same with it and without.
        """
        progress = Progress(on_progress)
        restorations = sum(image.restorations for image in images)
        outcomes: dict[int, Outcome] = {}
        known: dict[int, Image] = {}  # those with one set of PSFs
        for number, image in enumerate(images):
            if image.options.item_psfs or image.options.finds_psfs:
                restored = self._under_item_psfs if image.options.item_psfs else self._item_by_item
                outcomes[number] = restored(image, progress.part(image.restorations / restorations))
            else:
                known[number] = image
        if known:
            part = progress.part(sum(1 + image.draws for image in known.values()) / restorations)
            outcomes.update(zip(known, self._by_likeness(list(map(_planned, known.values())), part)))
        for_deviations = [image.for_deviation() for image in known.values() if image.deviation]
        if for_deviations:
            part = progress.part(sum(image.restorations for image in for_deviations) / restorations)
            replace(self, gradients=False).restore(for_deviations, part.report)
        return [outcomes[number] for number in range(len(images))]

    def frozen_on(self, source: Source, options: Options, dtype: np.dtype) -> Frozen:
        """Find and estimate everything from the first item of an image, and any PSF also from those related to it."""
        finding = None
        if options.finds_psfs:
            _, finding = next(self.findings(Image(source, options, dtype, no_writer)))
            options = options.with_found(finding)
        image, plan = _planned(Image(source, options, dtype, no_writer))
        return Frozen(options, finding, Attempt(self, [image], [plan]).estimates())

    def _item_by_item(self, image: Image, progress: Progress) -> Outcome:
        """Restore each item under the PSFs that it shows. As many go together as fill the lanes."""
        image = image.with_one_output()
        axes = image.source.axes
        at_once = max(self.budget.lanes * self.budget.group_pixels // (axes.channels * prod(axes.restored)), 1)
        outcomes: list[Outcome] = []
        findings: list[Finding] = []
        remaining = self.findings(image)
        while found := list(islice(remaining, at_once)):
            parts = [replace(image, options=image.options.with_found(finding), only=item) for item, finding in found]
            outcomes += self.restore(parts, progress.part(len(parts) / image.items).report)
            findings += [finding for _, finding in found]
        return Outcome.joined(outcomes)._replace(findings=findings)

    def _under_item_psfs(self, image: Image, progress: Progress) -> Outcome:
        """Restore each item under the PSF that was given for it."""
        image = image.with_one_output()
        psfs = image.options.item_psfs
        batch = image.source.axes.batch
        places = np.ndindex(batch[:1] if batch[:1] == (len(psfs),) else batch)
        parts = []
        for psf, place in zip(psfs, places, strict=True):
            options = replace(image.options, psfs=(psf,), item_psfs=())
            parts.append(replace(image, options=options, only=tuple(slice(at, at + 1) for at in place)))
        return Outcome.joined(self.restore(parts, progress.report))

    @property
    def finder(self) -> Finder:
        """For the work that is always done in this process."""
        finder = Finder(memory=self.budget.memory)
        return finder if self.remote else replace(finder, backend=self.worker.backend, device=self.worker.device)

    def findings(self, image: Image) -> Iterator[tuple[Index, Finding]]:
        """Each item in turn with its PSFs, which are always found in this process. Related items share the evidence."""
        finder = self.finder
        source = image.source
        share = max(1 / self.budget.lanes, _LARGEST_SEARCH / max(self.budget.memory, _LARGEST_SEARCH))
        families = defaultdict(list)
        for item in image.runs(1):
            families[source.axes.family_of(item)].append(item)
        shared: dict[Hashable, Finding] = {}
        for item in image.runs(1):
            key = source.axes.family_of(item)
            if key not in shared:
                shared[key] = self.gate.call(share, finder.shared_by, source, families[key], image.options)
            is_alone = len(families[key]) == 1
            yield item, self.gate.call(share, finder.of_item, source, item, image.options, shared[key], is_alone)

    def _by_likeness(self, planned: list[_Planned], progress: Progress) -> list[Outcome]:
        """Restore those images together that are alike."""
        work = sum(1 + image.draws for image, _ in planned)
        outcomes: dict[int, Outcome] = {}
        for numbers in members_by_class(map(self._likeness, planned) if len(planned) > 1 else [None]).values():
            members = [planned[number] for number in numbers]
            part = progress.part(sum(1 + image.draws for image, _ in members) / work)
            outcomes.update(zip(numbers, self._together(members, part.report)))
        return [outcomes[number] for number in range(len(planned))]

    def _together(self, planned: list[_Planned], on_progress: OnProgress | None) -> list[Outcome]:
        """Restore images that are alike. If memory runs out, start again with smaller groups, then smaller tiles."""
        attempt = Attempt(self, [image for image, _ in planned], [plan for _, plan in planned], on_progress)
        try:
            return attempt.run()
        except (MemoryError, RuntimeError) as error:
            if self.gradients or not is_out_of_memory(error):
                raise
        release_memory()
        budget = replace(self.budget, memory=attempt.group_memory * 2 // 3)
        return replace(self, budget=budget)._by_likeness(planned, Progress(on_progress))

    def _likeness(self, planned: _Planned) -> Hashable:
        """Equal for images whose items may share a group. Whole ones on grids of one size may differ in their PSFs."""
        image, plan = planned
        source = image.source
        of_source = source.axes.channels, source.encoding, source.deviations is None
        tiling = image.tiling(plan, self.budget)
        of_plan = plan.key if tiling.tiles or plan.has_fields else (plan.key_but_for_psfs, tiling.grid_pixels)
        return of_plan, of_source, image.dtype, id(image.known), image.draws


@contextmanager
def local_driver(worker: Worker, tile: int | None, max_memory: int | None, gradients: bool = False) -> Iterator[Driver]:
    """A driver that works on threads of this process."""
    name = worker.backend or default_backend()
    worker = replace(worker, backend=name, device=backend_class(name).resolve_device(worker.device))
    budget = Budget.here(name, worker.device, tile, max_memory)
    threads = ThreadPoolExecutor(budget.lanes, "gpudeconv-lane")
    try:
        yield Driver(worker, threads, budget, gradients=gradients)
    finally:
        threads.shutdown(cancel_futures=True)


def no_writer() -> Writer:
    """For an image whose result is not wanted."""
    return lambda index, values: None


def _planned(image: Image) -> _Planned:
    """An image's plan. If that is for the slices of a thin stack, they become the image's items."""
    axes = image.source.axes
    plan = Plan.of(image.options, axes.restored)
    if plan.by_slice:
        sliced = replace(image.source, axes=replace(axes, spatial=axes.spatial[1:]))
        image = replace(image, source=sliced)
    return _Planned(image, plan)
