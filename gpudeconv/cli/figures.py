"""Captioned grey panels side by side, as a PNG."""

from pathlib import Path

import numpy as np

from ..errors import UsageError

_CAPTION_HEIGHT, _GUTTER = 30, 8
_MAKER = "gpudeconv figure"


def check_figure_path(path: Path, overwrite: bool) -> None:
    """An earlier figure may be replaced without asking."""
    if path.suffix.lower() != ".png":
        raise UsageError(f"the figure is a PNG, so {path} must end in .png")
    if path.exists() and not overwrite:
        with path.open("rb") as file:
            if f"Software\0{_MAKER}".encode() not in file.read(200):
                raise UsageError(f"{path} exists; pass --overwrite, or name another file")


def draw(rows: list[dict[str, np.ndarray]], path: Path) -> None:
    """Each panel runs from 0 for black to 255 for white."""
    from PIL import Image, ImageDraw, ImageFont, PngImagePlugin

    height, width = np.add(
        np.max([image.shape for row in rows for image in row.values()], 0), (_CAPTION_HEIGHT, _GUTTER)
    )
    figure = Image.new("L", (int(len(rows[0]) * width - _GUTTER), int(len(rows) * height)), 255)
    for line, row in enumerate(rows):
        for place, (caption, image) in enumerate(row.items()):
            left, top = int(place * width), int(line * height)
            figure.paste(Image.fromarray(image.clip(0, 255).round().astype(np.uint8)), (left, top + _CAPTION_HEIGHT))
            ImageDraw.Draw(figure).text((left + 4, top + 5), caption, 0, ImageFont.load_default(17))
    notes = PngImagePlugin.PngInfo()
    notes.add_text("Software", _MAKER)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.save(path, "PNG", pnginfo=notes)
