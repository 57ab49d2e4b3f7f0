"""A list of plain shapes that can be written as SVG or as PNG.

The origin is the top left corner. Later shapes cover earlier ones.
"""

from __future__ import annotations

import io
from dataclasses import dataclass, field
from functools import cache
from html import escape
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFont

from rigor.reporting.text import printable

INK = "#1c2128"
MUTED = "#57606a"
_PIXELS_PER_UNIT = 2
_FONT_FILES = ("DejaVuSans.ttf", "segoeui.ttf", "Helvetica.ttc", "Arial.ttf")
# Pillow's built-in font, the last resort, has little beyond ASCII.
_ASCII_SIGNS = str.maketrans({"≤": "<=", "≥": ">=", "≈": "~", "…": "...", "·": "|"})


@dataclass(frozen=True)
class Rectangles:
    """Rows of (left, top, right, bottom). However thin one is, it stays visible."""

    corners: NDArray[np.float64]
    colour: str


@dataclass(frozen=True)
class Line:
    points: list[tuple[float, float]]
    colour: str = INK
    width: float = 1


@dataclass(frozen=True)
class Ring:
    """A marker that shows on any background."""

    x: float
    y: float


@dataclass(frozen=True)
class Text:
    """`y` is the baseline. Upright text reads from bottom to top, centred on (x, y)."""

    x: float
    y: float
    text: str
    anchor: Literal["start", "middle", "end"] = "start"
    size: int = 12
    colour: str = INK
    upright: bool = False


Shape = Rectangles | Line | Ring | Text
_RING_RADIUS = 6
_RING_STROKES = (("#ffffff", 5), (INK, 2))


@dataclass
class Drawing:
    title: str
    width: int
    height: int
    shapes: list[Shape] = field(default_factory=list)

    def svg(self) -> str:
        return "\n".join(
            [
                f'<svg xmlns="http://www.w3.org/2000/svg" width="{self.width}" '
                f'height="{self.height}" viewBox="0 0 {self.width} {self.height}" role="img" '
                'font-family="system-ui, sans-serif">',
                f"<title>{escape(printable(self.title))}</title>",
                '<rect width="100%" height="100%" fill="#ffffff"/>',
                *map(_element, self.shapes),
                "</svg>\n",
            ]
        )

    def png(self) -> bytes:
        size = (self.width * _PIXELS_PER_UNIT, self.height * _PIXELS_PER_UNIT)
        image = Image.new("RGB", size, "#ffffff")
        for shape in self.shapes:
            _paint(image, shape)
        file = io.BytesIO()
        image.save(file, "PNG", compress_level=3)
        return file.getvalue()


def _snapped(corners: NDArray[np.float64], scale: int) -> list[list[int]]:
    """The distinct rectangles on a grid of `scale` lines per unit, each at least one line wide."""
    grid = np.rint(corners * scale).astype(np.int64)
    grid[:, 2:] = np.maximum(grid[:, 2:], grid[:, :2] + 1)
    rows: list[list[int]] = np.unique(grid, axis=0).tolist()
    return rows


def _element(shape: Shape) -> str:
    match shape:
        case Rectangles(corners, colour):
            outline = "".join(f"M{a} {b}H{c}V{d}H{a}z" for a, b, c, d in _snapped(corners, 100))
            # The stroke hides the seams between neighbours, and keeps slivers in sight.
            return (
                f'<path transform="scale(.01)" fill="{colour}" stroke="{colour}" '
                f'stroke-width="40" d="{outline}"/>'
            )
        case Line(points, colour, width):
            pairs = " ".join(f"{x:.1f},{y:.1f}" for x, y in points)
            return (
                f'<polyline fill="none" stroke="{colour}" stroke-width="{width}" '
                f'stroke-linejoin="round" points="{pairs}"/>'
            )
        case Ring(x, y):
            return "".join(
                f'<circle cx="{x:.1f}" cy="{y:.1f}" r="{_RING_RADIUS}" fill="none" '
                f'stroke="{colour}" stroke-width="{width}"/>'
                for colour, width in _RING_STROKES
            )
        case Text(x, y, text, anchor, size, colour, upright):
            turn = f' transform="rotate(-90 {x:.1f} {y:.1f})"' if upright else ""
            return (
                f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}" font-size="{size}" '
                f'fill="{colour}"{turn}>{escape(printable(text))}</text>'
            )


def _paint(image: Image.Image, shape: Shape) -> None:
    pen, scale = ImageDraw.Draw(image), _PIXELS_PER_UNIT
    match shape:
        case Rectangles(corners, colour):
            fill = tuple(bytes.fromhex(colour[1:]))
            for left, top, right, bottom in _snapped(corners, scale):
                pen.rectangle((left, top, right - 1, bottom - 1), fill)
        case Line(points, colour, width):
            pen.line([(x * scale, y * scale) for x, y in points], colour, round(width * scale))
        case Ring(x, y):
            for colour, stroke in _RING_STROKES:
                radius = (_RING_RADIUS + stroke / 2) * scale
                pen.circle((x * scale, y * scale), radius, outline=colour, width=stroke * scale)
        case Text():
            _letter(image, shape)


def _letter(image: Image.Image, shape: Text) -> None:
    size, file = shape.size * _PIXELS_PER_UNIT, _font_file()
    font = _font(file, size)
    text = printable(shape.text if file else shape.text.translate(_ASCII_SIGNS))
    x, y = round(shape.x * _PIXELS_PER_UNIT), round(shape.y * _PIXELS_PER_UNIT)
    if shape.upright:
        mask = Image.new("L", (int(font.getlength(text)) + 2, 2 * size))
        ImageDraw.Draw(mask).text((0, size), text, 255, font, "ls")
        image.paste(shape.colour, (x - size, y - mask.width // 2), mask.rotate(90, expand=True))
    else:
        anchor = {"start": "ls", "middle": "ms", "end": "rs"}[shape.anchor]
        ImageDraw.Draw(image).text((x, y), text, shape.colour, font, anchor)


@cache
def _font_file() -> str | None:
    for name in _FONT_FILES:
        try:
            return str(ImageFont.truetype(name).path)
        except OSError:
            continue
    return None


@cache
def _font(file: str | None, size: int) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    return ImageFont.truetype(file, size) if file else ImageFont.load_default(size)
