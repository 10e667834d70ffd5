"""The commands' PNG figures: captioned grey panels, and line charts."""

from collections.abc import Mapping, Sequence
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from ..errors import UsageError

_CAPTION_HEIGHT = 30  # pixels
_GUTTER = 8
_MAKER = "gpudeconv figure"
Curves = Mapping[str, Sequence[tuple[float, float]]]


def check_figure_path(path: Path, overwrite: bool) -> None:
    """Refuse to replace anything but an earlier figure, unless told to."""
    if path.suffix.lower() != ".png":
        raise UsageError(f"the figure is a PNG, so {path} must end in .png")
    if path.exists() and not overwrite:
        with path.open("rb") as file:
            if f"Software\0{_MAKER}".encode() not in file.read(200):
                raise UsageError(f"{path} exists; pass --overwrite, or name another file")


def draw(rows: list[dict[str, np.ndarray]], path: Path) -> None:
    """Save rows of captioned panels. Each runs from 0 for black to 255 for white."""
    from PIL import Image, ImageDraw, ImageFont, PngImagePlugin

    panels = [image for row in rows for image in row.values()]
    height = max(image.shape[0] for image in panels) + _CAPTION_HEIGHT
    width = max(image.shape[1] for image in panels) + _GUTTER
    figure = Image.new("L", (len(rows[0]) * width - _GUTTER, len(rows) * height), 255)
    for line, row in enumerate(rows):
        for place, (caption, image) in enumerate(row.items()):
            left = place * width
            top = line * height
            figure.paste(Image.fromarray(image.clip(0, 255).round().astype(np.uint8)), (left, top + _CAPTION_HEIGHT))
            ImageDraw.Draw(figure).text((left + 4, top + 5), caption, 0, ImageFont.load_default(17))
    notes = PngImagePlugin.PngInfo()
    notes.add_text("Software", _MAKER)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.save(path, "PNG", pnginfo=notes)


def require_matplotlib() -> None:
    if find_spec("matplotlib") is None:
        raise UsageError("a plot needs matplotlib: pip install matplotlib, or the extra gpudeconv[plot]")


def chart(curves: Curves, peers: Curves, labels: tuple[str, str], title: str, path: Path, log_y: bool = True) -> None:
    """Lines against a logarithmic x axis. Those of `peers` are dashed."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter

    figure = Figure((9, 5), layout="constrained")
    axes = figure.subplots(subplot_kw={"xscale": "log", "yscale": "log" if log_y else "linear"})
    for group, line, markers in ((curves, "-", "o^vD"), (peers, "--", "sPX*")):
        for index, (label, points) in enumerate(group.items()):
            axes.plot(*zip(*sorted(points)), linestyle=line, marker=markers[index // 10 % 4], label=label)
    for axis in (axes.xaxis, axes.yaxis) if log_y else (axes.xaxis,):
        axis.set(major_locator=LogLocator(subs=(1, 3)), major_formatter=FormatStrFormatter("%g"))
        axis.set_minor_formatter(NullFormatter())
    x_label, y_label = labels
    axes.set(xlabel=x_label, ylabel=y_label)
    axes.set_title(title, fontsize=9, parse_math=False)
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right upper", fontsize=8, ncols=1 + (len(curves) + len(peers)) // 28)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, format="png", metadata={"Software": _MAKER})
