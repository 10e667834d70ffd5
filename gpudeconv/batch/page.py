"""One self-contained HTML page by which to judge each file's result. All text from users and files is escaped."""

import base64
import json
from collections.abc import Iterable, Iterator
from html import escape
from pathlib import Path

import imagecodecs
import numpy as np

from .._version import __version__
from ..errors import UsageError
from ..io.atomic import replacing
from ..io.picture import Spacing
from .comparison import Comparison, comparing
from .files import Batch
from .light import light_of
from .pixel_sizes import step_ratio
from .previews import Figure, Panel, Preview, previews_of
from .resolution import Widths
from .results import FileResult, tally

_MARK = '<!doctype html>\n<html lang="en"><meta charset="utf-8"><meta name="generator" content="gpudeconv">'
_STYLE = """
body { font: 15px/1.4 system-ui, sans-serif; margin: 1.5em auto; max-width: 82em; padding: 0 1em }
body { color: #1a1a1a; background: #fff; overflow-wrap: anywhere }
section { border-top: 2px solid #ccc; margin-top: 1.8em } summary { cursor: pointer } pre { white-space: pre-wrap }
h2 { font-size: 1.2em; margin: .7em 0 .3em } h3 { font-size: 1em; margin: 1em 0 .2em }
h4 { font-size: .95em; font-weight: normal; margin: 0 0 .3em; border-bottom: 1px solid #ddd }
p, ul, dl { margin: .3em 0; max-width: 56em } ul { padding-left: 1.3em }
dt { font-weight: bold } dd { margin: 0 0 .4em }
small, figcaption, .quiet { color: #555 } figcaption { font-size: .85em } .failed { color: #a40000 }
.warning { background: #fff3cd; border-left: 4px solid #b77900; padding: .3em .6em }
.facts { display: flex; flex-wrap: wrap; gap: 0 3em } .facts > div { max-width: 100% }
.table { overflow: auto; max-height: 32em } table { border-collapse: collapse; overflow-wrap: normal }
th, td { padding: .15em 1em .15em 0; text-align: left; vertical-align: top; border-bottom: 1px solid #ddd }
th { font-weight: normal; color: #555 } td small { display: block }
.figures { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(30em, 100%), 1fr)); gap: 1em 2em }
.panels { display: grid; grid-template-columns: 1fr 1fr; gap: .4em .6em } figure { margin: 0; min-width: 0 }
img, svg { display: block; width: 100%; min-height: 2px; image-rendering: pixelated; break-inside: avoid }
svg { height: 9em; background: #f4f4f4 } path { fill: none; stroke: #1a1a1a; vector-effect: non-scaling-stroke }
@media (max-width: 30em) { table { font-size: .8em } th, td { padding-right: .6em } }
"""
_GUIDE = """
<details><summary>How to read this</summary><dl>
<dt>Light kept<dd>The output's sum over the input's, in linear light, over all the pixels that are valid in both. A
bright background hides a loss, so the share of the light above it is given too. Outliers that were left out count as
lost, and clipped areas that were continued count as gained.
<dt>Resolution<dd>The full width at half maximum of the sharpest isolated points and lines, or of the slope across the
sharpest edges. They are chosen in the input, well above its noise, and measured at the same places in the result.
Objects that are not true points or steps make it read too wide. A narrower point does not prove that two close ones
are told apart.
<dt>Residual<dd>The input, less the result blurred again. It should look like plain noise, which may be stronger where
the image is bright. The scene's outlines, or rings round bright sources, mean that the PSF is wrong. Near the
borders it also holds the light that came from outside the frame.
<dt>Where it was changed<dd>Under a PSF that was guessed, the result is kept only where it is expected to help.
Elsewhere the pixels are the input's, and the residual need not look like noise.
<dt>Hard stretch<dd>It shows the faint light, where moats, ringing and lost sources are seen best.
</dl></details>
"""
_TALLEST = 28  # of a panel, in em
_FEATURES = {"points": ("point or line", "points or lines"), "edges": ("edge", "edges")}
_NO_VALUE = "\N{EN DASH}"


def check_report_path(path: Path, overwrite: bool) -> None:
    """Refuse to replace anything but an earlier report, unless told to."""
    if path.suffix.lower() not in (".html", ".htm"):
        raise UsageError(f"--report takes the name of an .html page, not {path}")
    if path.exists() and not overwrite and not path.read_text("utf-8", "replace").startswith(_MARK):
        raise UsageError(f"{path} exists and is not an earlier report; pass --overwrite, or name another file")


def write_report(path: Path, batch: Batch, results: list[FileResult]) -> None:
    """Write the page. The files that failed come first, and then those that drew a warning."""
    counts = ", ".join(f"{count} {status}" for status, count in tally(results).items())
    with replacing(path) as partial, partial.open("w", encoding="utf-8", errors="backslashreplace") as page:
        page.write(f'{_MARK}<meta name="viewport" content="width=device-width"><title>gpudeconv report</title>')
        page.write(f"<style>{_STYLE}</style><h1>Restoration report</h1><p>{counts}, by gpudeconv {__version__}.</p>")
        options = _text("pre", json.dumps(batch.parameters, indent=2))
        page.write(f"{_GUIDE}<details><summary>Settings</summary>{options}</details>")
        for result in sorted(results, key=lambda result: (result.status != "failed", not _warnings_of(result))):
            page.write(f"\n<section>{_text('h2', str(result.job.source))}{''.join(_details(batch, result))}</section>")
        page.write("\n</html>\n")


def _details(batch: Batch, result: FileResult) -> Iterator[str]:
    if result.error:
        yield _text("p", f"Failed: {result.error}", "failed")
        return
    yield _text("p", _outcome(result), "quiet")
    for warning in _warnings_of(result):
        yield _text("p", f"Warning: {warning}", "warning")
    yield _what_was_done(result)
    try:
        with comparing(batch, result) as comparisons:
            yield _measurements(comparisons)
    except Exception as error:  # the output is safe, so what cannot be measured or drawn is only mentioned
        yield _text("p", f"No preview: {error}")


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


def _what_was_done(result: FileResult) -> str:
    """The corrections, and the notes that say anything more."""
    report = result.report
    if report is None:
        return ""
    corrections = [f"{correction}{report.naming(correction.planes)}" for correction in report.corrections]
    told = [*corrections, *_warnings_of(result)]
    notes = [note for note in result.notes if not any(sentence.startswith(note) for sentence in told)]
    notes += dict.fromkeys(f"the runner-up was {each.runner_up}" for each in report.findings if each.runner_up)
    with_shares = [
        f"{sentence}: {_percentage(correction.share)} of the pixels" if correction.share < 1 else sentence
        for sentence, correction in zip(corrections, report.corrections)
    ]
    return _list("Corrected", with_shares or ["nothing"]) + (_list("Notes", notes) if notes else "")


def _measurements(comparisons: list[Comparison]) -> str:
    """The light of all of a file's pictures, and the resolution and the figures of its first."""
    first = comparisons[0]
    previews = list(previews_of(first))
    parts = [f'<div class="facts">{_light_table(comparisons)}{_resolution_table(first, previews)}</div>']
    for preview in previews:
        name = first.name_of(preview.channels[0]) if len(preview.channels) == 1 else ""
        parts.append(_text("h3", f"Before and after: {name}" if name else "Before and after"))
        if remarks := ". ".join(_remarks(comparisons, preview)):
            parts.append(_text("p", f"{remarks}.", "quiet"))
        parts.append(f'<div class="figures">{"".join(map(_figure, preview.figures))}</div>')
    if previews[-1].channels.stop < first.before.shape[0]:
        parts.append(_text("p", f"Only the first {len(previews)} of {first.before.shape[0]} channels are shown."))
    return "".join(parts)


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


def _light_table(comparisons: list[Comparison]) -> str:
    rows = []
    for number, comparison in enumerate(comparisons):
        series = (comparison.picture.name or f"series {number}") if len(comparisons) > 1 else ""
        for channel, light in enumerate(light_of(comparison)):
            extremes = " to ".join(map(_kept, light.kept_by_item or ()))
            rows.append(
                [
                    _cell(", ".join(filter(None, [series, comparison.name_of(channel)])) or "all"),
                    _cell(_kept(light.kept), extremes and f"{extremes} by image"),
                    _cell(_kept(light.kept_above_background)),
                    _cell(f"{light.before:.4g}"),
                    _cell(f"{light.after:.4g}"),
                ]
            )
    return _table("Total light kept", ["channel", "kept", "above the background", "before", "after"], rows)


def _resolution_table(comparison: Comparison, previews: list[Preview]) -> str:
    rows = []
    for preview in previews:
        name = comparison.name_of(preview.channels[0]) if len(preview.channels) == 1 else ""
        for letter, widths in reversed(preview.widths.items()):
            rows.append([_cell(name or "all"), _cell(letter.lower()), *_width_cells(widths, letter, comparison.sizes)])
    return _table("Resolution, as width at half maximum", ["channel", "along", "before", "after", "measured on"], rows)


def _width_cells(widths: Widths | None, letter: str, sizes: Spacing) -> list[str]:
    if widths is None:
        return [_cell(_NO_VALUE), _cell(_NO_VALUE), _cell("no clear point or edge")]

    def cell(width: float | None) -> str:
        if width is None:
            return _cell(_NO_VALUE, "too noisy")
        in_pixels = f"{width:.1f}\N{NO-BREAK SPACE}{'slices' if letter == 'Z' else 'px'}"
        return _cell(in_pixels, _length(width * sizes[letter][0], sizes[letter][1]) if letter in sizes else "")

    features = _FEATURES[widths.kind][widths.features > 1]
    return [cell(widths.before), cell(widths.after), _cell(f"{widths.features} {features}")]


def _length(size: float, unit: str) -> str:
    """To three figures, and without an exponent."""
    number = np.format_float_positional(size, 3, fractional=False, trim="-")
    return f"{number}\N{NO-BREAK SPACE}{unit}"


def _kept(share: float | None) -> str:
    return _NO_VALUE if share is None else f"{share:.1%}"


def _percentage(share: float) -> str:
    return np.format_float_positional(100 * share, 2, fractional=False, trim="-") + "%"


# Markup


def _text(tag: str, text: str, kind: str = "") -> str:
    """An element that holds plain text, with a class if it is of some `kind`."""
    attribute = f' class="{kind}"' if kind else ""
    return f"<{tag}{attribute}>{escape(text)}</{tag}>"


def _list(title: str, sentences: Iterable[str]) -> str:
    return f"{_text('h3', title)}<ul>{''.join(_text('li', sentence) for sentence in sentences)}</ul>"


def _cell(text: str, aside: str = "") -> str:
    return f"<td>{escape(text)}{_text('small', aside) if aside else ''}</td>"


def _table(title: str, headings: list[str], rows: list[list[str]]) -> str:
    """Each row is a list of cells."""
    lines = "".join(f"<tr>{''.join(row)}</tr>" for row in [[_text("th", heading) for heading in headings], *rows])
    return f'<div>{_text("h3", title)}<div class="table"><table>{lines}</table></div></div>'


def _figure(figure: Figure) -> str:
    panels = "".join(
        f"<figure>{_plot(panel) if panel.greys.shape[1] == 1 else _image(panel)}"
        f"{_text('figcaption', panel.caption)}</figure>"
        for panel in figure.panels
    )
    return f'<div>{_text("h4", figure.title)}<div class="panels">{panels}</div></div>'


def _image(panel: Panel) -> str:
    pixels = (255 * np.nan_to_num(panel.greys).clip(0, 1)).round().astype(np.uint8)
    png = imagecodecs.png_encode(np.ascontiguousarray(np.moveaxis(pixels, 0, -1) if len(pixels) == 3 else pixels[0]))
    source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
    style = f"width: {panel.width:.1%}; aspect-ratio: {panel.aspect:.4f}; max-width: {_TALLEST * panel.aspect:.2f}em"
    return f'<img alt="{escape(panel.caption)}" style="{style}" src="{source}">'


def _plot(panel: Panel) -> str:
    """A signal of one axis, as a curve."""
    heights = np.nan_to_num(panel.greys.mean(0)[0]).clip(0, 1)
    points = " ".join(f"{x},{1 - height:.3f}" for x, height in enumerate(heights))
    return f'<svg viewBox="0 0 {len(heights)} 1" preserveAspectRatio="none"><path d="M{points}"/></svg>'
