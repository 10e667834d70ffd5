"""One self-contained HTML page that shows a crop of each file before and after, and what is left unexplained."""

import base64
import json
from collections.abc import Sequence
from html import escape
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np

from .. import io
from .._version import __version__
from ..errors import UsageError
from ..estimation.tone import Encoding
from ..io.atomic import replacing
from ..model.axes import Axes
from ..model.field import Field
from ..model.psfs import focal_plane, resized, trimmed
from ..model.tone import Tone, white_of
from ..options import Options
from ..psf.finding import Finding
from .file_layout import pictures_in, source_of, with_axes
from .files import Batch, FileResult, tally

_CROP, _CROP_DEPTH = 256, 24
_MARK = '<!doctype html>\n<html lang="en"><meta charset="utf-8"><meta name="generator" content="gpudeconv">'
_STYLE = """
body { font: 15px/1.4 system-ui, sans-serif; margin: 2em auto; max-width: 64em; padding: 0 1em; color: #1a1a1a }
h2 { font-size: 1.05em; margin: 1.8em 0 .3em; overflow-wrap: anywhere } p { margin: .3em 0; overflow-wrap: anywhere }
.failed { color: #a40000 } .crops { display: flex; flex-wrap: wrap; gap: .8em } figure { margin: 0; flex: 0 1 20em }
img { width: 100%; min-height: 2em; max-height: 30em; image-rendering: pixelated } figcaption { color: #555 }
pre { white-space: pre-wrap }
"""


def check_report_path(path: Path, overwrite: bool) -> None:
    if path.suffix.lower() not in (".html", ".htm"):
        raise UsageError(f"--report takes the name of an .html page, not {path}")
    if path.exists() and not overwrite and not path.read_text("utf-8", "replace").startswith(_MARK):
        raise UsageError(f"{path} exists and is not an earlier report; pass --overwrite, or name another file")


def write_report(path: Path, batch: Batch, results: list[FileResult]) -> None:
    counts = ", ".join(f"{count} {status}" for status, count in tally(results).items())
    with replacing(path) as partial, partial.open("w", encoding="utf-8", errors="backslashreplace") as page:
        page.write(f'{_MARK}<meta name="viewport" content="width=device-width"><title>gpudeconv report</title>')
        page.write(f"<style>{_STYLE}</style><h1>Restoration report</h1><p>{counts}, by gpudeconv {__version__}.</p>")
        page.write("<p>The residual is the input less the blurred result. It should look like plain noise.</p>")
        options = escape(json.dumps(batch.parameters, indent=2))
        page.write(f"<details><summary>Settings</summary><pre>{options}</pre></details>")
        for result in sorted(results, key=lambda result: result.status != "failed"):
            page.write(f"\n<section><h2>{escape(str(result.job.source))}</h2>{_details(batch, result)}</section>")
        page.write("\n</html>\n")


def _details(batch: Batch, result: FileResult) -> str:
    if result.error:
        return f'<p class="failed">Failed: {escape(result.error)}</p>'
    facts = [f"{result.status.capitalize()}: {result.job.target}", *result.notes]
    if result.report:
        first = result.report.planes
        facts.append(f"noise {first.noise_std[0]:.3g}; {result.seconds:.2f} s on {first.backend[0]}")
    try:
        crops = "".join(_figure(caption, image) for caption, image in _crops(batch, result).items())
    except Exception as error:  # the output is safe, so a crop that cannot be drawn is only mentioned
        crops = f"<p>No preview: {escape(str(error))}</p>"
    return f'<p>{escape("; ".join(facts))}.</p><div class="crops">{crops}</div>'


def _crops(batch: Batch, result: FileResult) -> dict[str, np.ndarray]:
    """The middle of the first image, as channels of values from 0 to 1."""
    from scipy.ndimage import convolve
    from scipy.signal import fftconvolve

    options, blocks = batch.options, []
    findings = result.report.findings if result.report else ()
    if batch.optics and findings:
        options = options.with_found(findings[0].psfs)
    with io.reading(result.job.source, result.job.slices) as inputs, io.reading(result.job.target) as outputs:
        picture = pictures_in(inputs, batch.axes, options.rank, io.format_of(result.job.target))[0]
        restored = outputs.pictures[0]
        same = restored.values.shape == picture.values.shape
        for own in (picture, with_axes(restored, picture.axes if same else None, options.rank)):
            source = source_of(own, options)
            psfs = _psfs_in_middle(options, findings, source.axes)
            sides = [min(n, side) for n, side in zip(source.axes.restored, (1, _CROP, _CROP)[-options.rank :])]
            starts = [(n - side) // 2 for n, side in zip(source.axes.restored, sides)]
            reach = np.max([psf.shape for psf in psfs], 0) // 2 + 1
            margins = np.minimum(reach, (_CROP_DEPTH, _CROP, _CROP)[-options.rank :])
            pixels = [
                np.arange(a - m, a + s + m).clip(0, n - 1)
                for a, s, m, n in zip(starts, sides, margins, source.axes.restored)
            ]
            middle = tuple(slice(n // 2, n // 2 + 1) for n in source.axes.batch)
            blocks.append(source.block(middle, pixels).values[0, :3].astype(float))
    before, after = blocks
    known = np.isfinite(after) & np.isfinite(before)
    if not known.any():
        raise ValueError("the middle of the image has no valid pixel")
    filled = np.where(known, after, np.median(after[known]))
    gamma, each = result.report.planes.gamma[0] if result.report else options.gamma or 1, np.ones(1)
    tone = Tone.of(
        gamma, each > 0, white_of(gamma, each * before[known].max(), Encoding.of(picture.values.dtype).white)
    )
    filled = filled if gamma == 1 else tone.light(np, filled)
    seen, target = before, options.target_psf
    if target is not None:  # both sides of the comparison then have the target's blur
        seen = np.array([convolve(plane, target, mode="nearest") for plane in before])
    blurred = [fftconvolve(plane, psfs[c % len(psfs)], "full") for c, plane in enumerate(filled)]
    blurred = blurred if gamma == 1 else [tone.encoded(np, wide[None])[0] for wide in blurred]
    residual = np.array([
        plane - wide[tuple(slice(k // 2, k // 2 + n) for k, n in zip(psfs[c % len(psfs)].shape, plane.shape))]
        for c, (plane, wide) in enumerate(zip(seen, blurred))
    ])  # fmt: skip
    inner = (slice(None), *(slice(m, -m) for m in margins))
    before, after, residual = (
        np.where(known, image, np.nan)[inner].reshape(len(image), -1, sides[-1]) for image in (before, after, residual)
    )
    low, high = np.nanpercentile(after, (0.2, 99.8))
    spread = 4 * 1.4826 * float(np.nanmedian(abs(residual))) or 1.0
    stretched = {name: (image - low) / ((high - low) or 1) for name, image in (("Before", before), ("After", after))}
    if not options.finds_psfs or findings:  # the PSF of a file that was skipped is not known
        stretched[f"Residual, ±{spread:.3g}"] = 0.5 + residual / (2 * spread)
    if findings and findings[0].psfs:
        plane = np.atleast_2d(psfs[0][focal_plane(psfs[0])] if psfs[0].ndim == 3 else psfs[0])
        plane = resized(plane, (max(plane.shape),) * 2) if len(plane) > 1 else plane
        stretched[f"The PSF's root, {plane.shape[1]} pixels wide"] = np.sqrt(plane.clip(0) / plane.max())[None]
    return stretched


def _psfs_in_middle(options: Options, findings: Sequence[Finding], axes: Axes) -> list[np.ndarray]:
    psfs: Any = () if options.finds_psfs else [psf.as_given for psf in options.psfs]
    if findings:
        item = np.ravel_multi_index([n // 2 for n in axes.batch], axes.batch) if axes.batch else 0
        psfs = findings[min(int(item), len(findings) - 1)].psfs
    each = psfs or [np.ones((1,) * axes.rank)]
    return [trimmed(own.at([n / 2 for n in axes.restored]) if isinstance(own, Field) else own) for own in each]


def _figure(caption: str, channels: np.ndarray) -> str:
    pixels = (255 * np.nan_to_num(channels).clip(0, 1)).round().astype(np.uint8)
    png = imagecodecs.png_encode(np.ascontiguousarray(np.moveaxis(pixels, 0, -1) if len(pixels) == 3 else pixels[0]))
    source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
    return f'<figure><img alt="{caption}" src="{source}"><figcaption>{caption}</figcaption></figure>'
