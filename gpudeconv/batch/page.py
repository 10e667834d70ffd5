"""One self-contained HTML page by which to judge each file's result. Its template, `page.html`, escapes all text."""

import base64
import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import imagecodecs
import jinja2
import numpy as np

from .._version import __version__
from ..errors import UsageError
from ..io.atomic import replacing
from ..io.picture import Spacing
from ..restoration.report import FrameReport
from .comparison import Comparison, comparing
from .files import Batch
from .light import light_of
from .mirror import Mirror
from .pixel_sizes import step_ratio
from .previews import Figure, Panel, Preview, previews_of
from .resolution import Widths
from .results import FileResult, tally

_MARK = '<!doctype html>\n<html lang="en"><meta charset="utf-8"><meta name="generator" content="gpudeconv">'
_TALLEST = 28  # of a panel, in em
_FEATURES = {"points": ("point or line", "points or lines"), "edges": ("edge", "edges")}
_NO_VALUE = "\N{EN DASH}"


class _Cell(NamedTuple):
    text: str
    aside: str = ""


class _Table(NamedTuple):
    title: str
    headings: list[str]
    rows: list[list[_Cell]]


class _Gallery(NamedTuple):
    """The figures of one channel."""

    title: str
    remarks: str
    figures: Sequence[Figure]


class _Section(NamedTuple):
    """What the page says of one file."""

    title: str
    outcome: str
    has_failed: bool = False
    warnings: Sequence[str] = ()
    corrections: Sequence[str] = ()
    notes: Sequence[str] = ()
    tables: Sequence[_Table] = ()
    galleries: Sequence[_Gallery] = ()
    ending: str = ""


def check_report_path(path: Path, overwrite: bool, mirror: Mirror) -> None:
    """Refuse to replace anything but an earlier report, unless told to."""
    if path.suffix.lower() not in (".html", ".htm"):
        raise UsageError(f"--report takes the name of an .html page, not {path}")
    if mirror.is_taken(path) and not overwrite:
        with mirror.holding([], path):
            if not path.read_text("utf-8", "replace").startswith(_MARK):
                raise UsageError(f"{path} exists and is not an earlier report; pass --overwrite, or name another file")


def write_report(path: Path, batch: Batch, results: list[FileResult], mirror: Mirror) -> None:
    """Write the page, a file at a time. The files that failed come first, and then those that drew a warning."""
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        trim_blocks=True,
        undefined=jinja2.StrictUndefined,
    )
    templates.globals.update(curve_of=_curve_of, png_of=_png_of, style_of=_style_of)
    in_order = sorted(results, key=lambda result: (result.status != "failed", not _warnings_of(result)))
    parts = templates.get_template("page.html").generate(
        counts=", ".join(f"{count} {status}" for status, count in tally(results).items()),
        version=__version__,
        settings=json.dumps(batch.parameters, indent=2),
        sections=(_section_of(batch, result, mirror) for result in in_order),
    )
    with replacing(path) as partial, partial.open("w", encoding="utf-8", errors="backslashreplace") as page:
        page.writelines(parts)
    if mirror.is_mirrored(path):
        mirror.upload(path, may_replace=True)


def _section_of(batch: Batch, result: FileResult, mirror: Mirror) -> _Section:
    title = mirror.with_urls(str(result.job.source))
    if result.error:
        return _Section(title, mirror.with_urls(f"Failed: {result.error}"), has_failed=True)
    section = _Section(title, mirror.with_urls(_outcome(result)), warnings=_warnings_of(result))
    section = _with_what_was_done(section, result)
    try:
        with mirror.holding(result.job.inputs, result.job.target), comparing(batch, result) as comparisons:
            return _with_measurements(section, comparisons)
    except Exception as error:  # the output is safe, so what cannot be measured or drawn is only mentioned
        return section._replace(ending=mirror.with_urls(f"No preview: {error}"))


def _outcome(result: FileResult) -> str:
    if result.report is None:
        return f"Skipped, since an earlier run wrote {result.job.target}. What that run corrected is not known."
    planes = result.report.planes
    least, most = (f"{noise:.3g}" for noise in (planes.noise_std.min(), planes.noise_std.max()))
    noise = least if least == most else f"{least} to {most}"
    done = "Restored" if result.report.changed else "Copied unchanged"
    return f"{done} to {result.job.target}, in {result.seconds:.2f} s on {planes.backend[0]}. Noise: {noise}."


def _warnings_of(result: FileResult) -> list[str]:
    return list(map(str, result.report.warnings)) if result.report else []


def _with_what_was_done(section: _Section, result: FileResult) -> _Section:
    """The corrections, and the notes that say anything more."""
    report = result.report
    if report is None:
        return section
    corrections = [f"{correction}{report.naming(correction.planes)}" for correction in report.corrections]
    told = [*corrections, *_warnings_of(result), *map(str, report.frames)]
    notes = [note for note in result.notes if not any(sentence.startswith(note) for sentence in told)]
    notes += dict.fromkeys(f"the runner-up was {each.runner_up}" for each in report.findings if each.runner_up)
    with_shares = [
        f"{sentence}: {_percentage(correction.share)} of the pixels" if correction.share < 1 else sentence
        for sentence, correction in zip(corrections, report.corrections)
    ]
    return section._replace(
        corrections=with_shares or ["nothing"],
        notes=notes,
        tables=[_frames_table(report.frames)] if report.frames else [],
    )


def _with_measurements(section: _Section, comparisons: list[Comparison]) -> _Section:
    """The light of all of a file's pictures, and the resolution and the figures of its first."""
    first = comparisons[0]
    previews = list(previews_of(first))
    galleries = []
    for preview in previews:
        name = first.name_of(preview.channels[0]) if len(preview.channels) == 1 else ""
        title = f"Before and after: {name}" if name else "Before and after"
        galleries.append(_Gallery(title, ". ".join(_remarks(comparisons, preview)), preview.figures))
    if previews[-1].channels.stop < first.before.shape[0]:
        section = section._replace(
            ending=f"Only the first {len(previews)} of {first.before.shape[0]} channels are shown."
        )
    return section._replace(
        tables=[*section.tables, _light_table(comparisons), _resolution_table(first, previews)], galleries=galleries
    )


def _remarks(comparisons: list[Comparison], preview: Preview) -> Iterator[str]:
    if len(comparisons) > 1:
        yield f"The first of {len(comparisons)} series"
    if preview.part:
        yield f"Showing {preview.part}"
    if not preview.figures:
        yield "No pixel there is valid"
    if "Z" in preview.widths:
        is_to_scale = step_ratio(comparisons[0].sizes, "Z", "X") is not None
        yield "Depth is to scale" if is_to_scale else "The z step is not known, so a slice is drawn as thick as a pixel"


# Tables


def _frames_table(frames: Sequence[FrameReport]) -> _Table:
    rows = []
    for frame in frames:
        texts = [_NO_VALUE] * 5
        if frame.shift is not None:
            shift = ", ".join(f"{step:.2f}" for step in frame.shift)
            texts = [
                shift,
                f"{frame.turn:.2f}°",
                f"{frame.width:.1f}",
                f"{frame.exposure:.2f}",
                f"{frame.left_out:.2%}",
            ]
        rows.append(list(map(_Cell, [frame.name or str(frame.number), f"{frame.weight:.1%}", *texts])))
    headings = ["frame", "weight", "shift, px", "turn", "width, px", "exposure", "left out"]
    return _Table("Frames. The first is shown as before", headings, rows)


def _light_table(comparisons: list[Comparison]) -> _Table:
    rows = []
    for number, comparison in enumerate(comparisons):
        series = (comparison.picture.name or f"series {number}") if len(comparisons) > 1 else ""
        for channel, light in enumerate(light_of(comparison)):
            extremes = " to ".join(map(_kept, light.kept_by_item or ()))
            rows.append(
                [
                    _Cell(", ".join(filter(None, [series, comparison.name_of(channel)])) or "all"),
                    _Cell(_kept(light.kept), extremes and f"{extremes} by image"),
                    _Cell(_kept(light.kept_above_background)),
                    _Cell(f"{light.before:.4g}"),
                    _Cell(f"{light.after:.4g}"),
                ]
            )
    return _Table("Total light kept", ["channel", "kept", "above the background", "before", "after"], rows)


def _resolution_table(comparison: Comparison, previews: list[Preview]) -> _Table:
    rows = []
    for preview in previews:
        name = comparison.name_of(preview.channels[0]) if len(preview.channels) == 1 else ""
        for letter, widths in reversed(preview.widths.items()):
            rows.append([_Cell(name or "all"), _Cell(letter.lower()), *_width_cells(widths, letter, comparison.sizes)])
    return _Table("Resolution, as width at half maximum", ["channel", "along", "before", "after", "measured on"], rows)


def _width_cells(widths: Widths | None, letter: str, sizes: Spacing) -> list[_Cell]:
    if widths is None:
        return [_Cell(_NO_VALUE), _Cell(_NO_VALUE), _Cell("no clear point or edge")]

    def cell(width: float | None) -> _Cell:
        if width is None:
            return _Cell(_NO_VALUE, "too noisy")
        in_pixels = f"{width:.1f}\N{NO-BREAK SPACE}{'slices' if letter == 'Z' else 'px'}"
        return _Cell(in_pixels, _length(width * sizes[letter][0], sizes[letter][1]) if letter in sizes else "")

    features = _FEATURES[widths.kind][widths.features > 1]
    return [cell(widths.before), cell(widths.after), _Cell(f"{widths.features} {features}")]


def _length(size: float, unit: str) -> str:
    """To three figures, and without an exponent."""
    number = np.format_float_positional(size, 3, fractional=False, trim="-")
    return f"{number}\N{NO-BREAK SPACE}{unit}"


def _kept(share: float | None) -> str:
    return _NO_VALUE if share is None else f"{share:.1%}"


def _percentage(share: float) -> str:
    return np.format_float_positional(100 * share, 2, fractional=False, trim="-") + "%"


# Panels


def _png_of(panel: Panel) -> str:
    """In Base64."""
    pixels = (255 * np.nan_to_num(panel.greys).clip(0, 1)).round().astype(np.uint8)
    png = imagecodecs.png_encode(np.ascontiguousarray(np.moveaxis(pixels, 0, -1) if len(pixels) == 3 else pixels[0]))
    return base64.b64encode(png).decode()


def _style_of(panel: Panel) -> str:
    return f"width: {panel.width:.1%}; aspect-ratio: {panel.aspect:.4f}; max-width: {_TALLEST * panel.aspect:.2f}em"


def _curve_of(panel: Panel) -> str:
    """The points of a signal of one axis."""
    heights = np.nan_to_num(panel.greys.mean(0)[0]).clip(0, 1)
    return " ".join(f"{x},{1 - height:.3f}" for x, height in enumerate(heights))
