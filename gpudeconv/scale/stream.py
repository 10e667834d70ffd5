"""Pass an image through a workbench block by block, reading and writing while others are being restored."""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from math import prod
from typing import Any

import numpy as np

from ..backends.terms import Shape
from ..engine import Outcome, Report
from ..restorer import Findings
from .blocks import Source, in_image_order
from .crews import Crew
from .sampling import findings_from, sample_places, typical_tile
from .tiles import Budget, Tile, TooLittleMemoryError, memory_for, plan_tiles
from .workbench import Restored, Workbench

Write = Callable[[tuple[int | slice, ...], np.ndarray], None]


@dataclass
class Summary:
    figures: list[Outcome] = field(default_factory=list)  # for each plane, without its image
    backend: str = ""
    tiles: int = 0  # in each item

    @property
    def psf_too_wide(self) -> bool:
        return any(figure.psf_too_wide for figure in self.figures)


def is_out_of_memory(error: BaseException) -> bool:
    """CuPy raises a MemoryError, but cuFFT and PyTorch raise RuntimeErrors."""
    if isinstance(error, MemoryError):
        return not isinstance(error, TooLittleMemoryError)
    signs = ("out of memory", "cufft_alloc_failed", "can't allocate memory")
    return isinstance(error, RuntimeError) and any(sign in str(error).lower() for sign in signs)


@dataclass(frozen=True)
class Stream:
    bench: Workbench
    crew: Crew
    budget: Budget
    known: Findings | None = None  # frozen from another image

    def restore(self, source: Source, dtype: np.dtype, start_writing: Callable[[], Write], report: Report) -> Summary:
        """Restore everything. If memory runs out, start again with smaller tiles."""
        stream = self
        while True:
            tiles = stream._tiles(source, dtype)
            try:
                return stream._pass(source, dtype, tiles, start_writing(), report)
            except (MemoryError, RuntimeError) as error:
                if not is_out_of_memory(error):
                    raise
            self.bench.clear()
            used = stream._memory_for(source, dtype, tiles[0] if tiles else None)
            stream = replace(stream, budget=replace(stream.budget, memory=used * 2 // 3))

    def findings(self, source: Source, dtype: np.dtype) -> Findings | None:
        """Everything that is estimated for the first item of an image."""
        item = (0,) * len(source.axes.batch)
        if tiles := self._tiles(source, dtype):
            return self._lead(source, item, dtype, tiles)[1].findings
        return self._submit(source, item, dtype, None, None, True).result().findings

    def _tiles(self, source: Source, dtype: np.dtype) -> list[Tile] | None:
        return plan_tiles(source.axes.restored, self.bench.settings, self.budget, source.axes.channels, dtype.itemsize)

    def _memory_for(self, source: Source, dtype: np.dtype, tile: Tile | None) -> int:
        window = tuple(span.pixels.size for span in tile) if tile else source.axes.restored
        return memory_for(
            window, self.bench.settings, source.axes.channels, dtype.itemsize, self.budget.waste, not tile
        )

    def _pass(self, source: Source, dtype: np.dtype, tiles: list[Tile] | None, write: Write, report: Report) -> Summary:
        axes, summary = source.axes, Summary(tiles=len(tiles) if tiles else 1)
        total, done = prod(axes.batch) * summary.tiles, 0

        def finish(item: Shape, tile: Tile | None, leads: bool, work: Any) -> None:
            nonlocal done
            restored = work if isinstance(work, Restored) else work.result()
            write(
                axes.index(item, slice(axes.channels), tuple(span.core for span in tile or ())),
                in_image_order(restored.values, axes),
            )
            summary.backend = restored.backend
            summary.figures += restored.figures if leads else []
            done += 1
            report(done / total)

        pending: deque[Future[None]] = deque()
        alone = (report,) if total == 1 and self.crew.is_local else ()
        with ThreadPoolExecutor(1, "gpudeconv-writer") as writer:
            for task in self._started(source, dtype, tiles, alone):
                pending.append(writer.submit(finish, *task))
                del task
                while len(pending) > self.crew.size + 1:
                    pending.popleft().result()
            for written in pending:
                written.result()
        return summary

    def _started(
        self, source: Source, dtype: np.dtype, tiles: list[Tile] | None, report: tuple[Report, ...]
    ) -> Iterator[tuple[Shape, Tile | None, bool, Any]]:
        """Read each block and hand it to the crew; say where it goes, and whether its figures stand for its item."""
        known = self.known if self.known and len(self.known.planes) == source.axes.channels else None
        for item in np.ndindex(source.axes.batch):
            if tiles is None:
                yield item, None, True, self._submit(source, item, dtype, None, known, False, *report)
                continue
            first, restored = (0, None) if known else self._lead(source, item, dtype, tiles)
            shared = restored.findings if restored else known
            yield item, tiles[first], True, restored or self._submit(source, item, dtype, tiles[first], shared)
            del restored
            for tile in (*tiles[:first], *tiles[first + 1 :]):
                yield item, tile, False, self._submit(source, item, dtype, tile, shared)

    def _lead(self, source: Source, item: Shape, dtype: np.dtype, tiles: list[Tile]) -> tuple[int, Restored]:
        """Survey an item, and restore the one tile that settles the rest."""
        patches, places = sample_places(source.axes.restored)
        lines = source.block(item, places)
        surveyed = findings_from(self.bench.settings, source.axes.restored, source.block(item, patches), lines)
        first = typical_tile(tiles, places, lines)
        return first, self._submit(source, item, dtype, tiles[first], surveyed, True).result()

    def _submit(
        self, source: Source, item: Shape, dtype: np.dtype, tile: Tile | None, known: Findings | None, *options: Any
    ) -> Any:
        """Read a tile's window, or the whole item, and queue it."""
        pixels = [span.pixels for span in tile] if tile else list(map(np.arange, source.axes.restored))
        kept = tuple(span.kept for span in tile) if tile else None
        share = self._memory_for(source, dtype, tile) / self.budget.memory
        return self.crew.submit(share, self.bench.restore, source.block(item, pixels), dtype, kept, known, *options)
