"""One self-contained HTML page that shows a crop of each file before and after, and what is left unexplained."""

import base64
import json
from html import escape
from pathlib import Path

import imagecodecs
import numpy as np

from .._version import __version__
from ..errors import UsageError
from ..io.atomic import replacing
from .files import Batch
from .previews import previews_of
from .results import FileResult, tally

_MARK = '<!doctype html>\n<html lang="en"><meta charset="utf-8"><meta name="generator" content="gpudeconv">'
_STYLE = """
body { font: 15px/1.4 system-ui, sans-serif; margin: 2em auto; max-width: 64em; padding: 0 1em; color: #1a1a1a }
h2 { font-size: 1.05em; margin: 1.8em 0 .3em; overflow-wrap: anywhere } p { margin: .3em 0; overflow-wrap: anywhere }
.failed { color: #a40000 } .crops { display: flex; flex-wrap: wrap; gap: .8em } figure { margin: 0; flex: 0 1 20em }
img { width: 100%; min-height: 2em; max-height: 30em; image-rendering: pixelated } figcaption { color: #555 }
pre { white-space: pre-wrap }
"""


def check_report_path(path: Path, overwrite: bool) -> None:
    """Refuse to replace anything but an earlier report, unless told to."""
    if path.suffix.lower() not in (".html", ".htm"):
        raise UsageError(f"--report takes the name of an .html page, not {path}")
    if path.exists() and not overwrite and not path.read_text("utf-8", "replace").startswith(_MARK):
        raise UsageError(f"{path} exists and is not an earlier report; pass --overwrite, or name another file")


def write_report(path: Path, batch: Batch, results: list[FileResult]) -> None:
    """Write the page, with the files that failed first."""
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
        planes = result.report.planes
        facts.append(f"noise {planes.noise_std[0]:.3g}; {result.seconds:.2f} s on {planes.backend[0]}")
    try:
        crops = "".join(_figure(caption, image) for caption, image in previews_of(batch, result).items())
    except Exception as error:  # the output is safe, so a crop that cannot be drawn is only mentioned
        crops = f"<p>No preview: {escape(str(error))}</p>"
    return f'<p>{escape("; ".join(facts))}.</p><div class="crops">{crops}</div>'


def _figure(caption: str, channels: np.ndarray) -> str:
    pixels = (255 * np.nan_to_num(channels).clip(0, 1)).round().astype(np.uint8)
    png = imagecodecs.png_encode(np.ascontiguousarray(np.moveaxis(pixels, 0, -1) if len(pixels) == 3 else pixels[0]))
    source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
    return f'<figure><img alt="{caption}" src="{source}"><figcaption>{caption}</figcaption></figure>'
