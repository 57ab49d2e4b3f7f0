"""A list of plain shapes that can be written as SVG or as PNG.

The origin is the top left corner. Later shapes cover earlier ones.
"""

from __future__ import annotations

import base64
import zlib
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
class Polygons:
    """Of shape (polygons, corners, 2). They too stay visible."""

    points: NDArray[np.float64]
    colour: str


@dataclass(frozen=True)
class Bitmap:
    """So many shapes that an SVG holds their pixels instead."""

    # Left, top, right and bottom.
    corners: tuple[float, float, float, float]
    image: Image.Image

    @classmethod
    def of(cls, corners: tuple[float, float, float, float], shapes: list[Shape]) -> Bitmap:
        left, top, right, bottom = (round(end * _PIXELS_PER_UNIT) for end in corners)
        image = Image.new("RGB", (right, bottom), "#ffffff")
        for shape in shapes:
            _paint(image, shape)
        return cls(corners, image.crop((left, top, right, bottom)))


@dataclass(frozen=True)
class Line:
    points: list[tuple[float, float]]
    colour: str = INK
    width: float = 1


@dataclass(frozen=True)
class Strokes:
    """Many lines alike, each of shape (points, 2)."""

    lines: list[NDArray[np.float64]]
    colour: str
    width: float


@dataclass(frozen=True)
class Dots:
    points: NDArray[np.float64]
    colour: str
    radius: float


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


Shape = Rectangles | Polygons | Bitmap | Line | Strokes | Dots | Ring | Text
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
        return _png(image)


def _png(image: Image.Image) -> bytes:
    """Pillow's encoder tries five filters on each row, which costs more than a small proof."""

    def chunk(kind: bytes, data: bytes) -> bytes:
        return len(data).to_bytes(4) + kind + data + zlib.crc32(kind + data).to_bytes(4)

    pixels = np.asarray(image).reshape(image.height, -1)
    # Filter 2 gives each row as its difference from the one above.
    rows = np.full((image.height, 1 + pixels.shape[1]), 2, dtype=np.uint8)
    rows[0, 1:] = pixels[0]
    np.subtract(pixels[1:], pixels[:-1], out=rows[1:, 1:])
    header = image.width.to_bytes(4) + image.height.to_bytes(4) + bytes([8, 2, 0, 0, 0])
    chunks = (b"IHDR", header), (b"IDAT", zlib.compress(rows.data, 1)), (b"IEND", b"")
    return b"\x89PNG\r\n\x1a\n" + b"".join(chunk(*each) for each in chunks)


def _snapped(corners: NDArray[np.float64], scale: int) -> list[list[int]]:
    """The distinct rectangles on a grid of `scale` lines per unit, each at least one line wide."""
    grid = np.rint(corners * scale).astype(np.int64)
    grid[:, 2:] = np.maximum(grid[:, 2:], grid[:, :2] + 1)
    return _distinct(grid)


def _distinct(grid: NDArray[np.int64]) -> list[list[int]]:
    grid = grid[np.lexsort(grid.T)]
    rows: list[list[int]] = grid[np.diff(grid, axis=0, prepend=grid[:1] - 1).any(axis=1)].tolist()
    return rows


def _outlines(points: NDArray[np.float64], scale: int, shift: float = 0) -> list[list[int]]:
    """The distinct polygons on such a grid, each as x, y, x, y and so on."""
    grid = np.rint(points * scale + shift).astype(np.int64)
    return _distinct(grid.reshape(len(points), 2 * points.shape[1]))


def _filled(outline: str, colour: str) -> str:
    # The stroke hides the seams between neighbours, and keeps slivers in sight.
    return (
        f'<path transform="scale(.01)" fill="{colour}" stroke="{colour}" '
        f'stroke-width="40" stroke-linejoin="round" d="{outline}"/>'
    )


def _path(points: NDArray[np.float64]) -> str:
    """In tenths of a unit, each point after the first as a step from the last."""
    steps = np.diff(np.rint(10 * points).astype(np.int64), axis=0, prepend=[[0, 0]])
    x, y, *rest = steps.ravel().tolist()
    return f"M{x} {y}{'l' * bool(rest)}{' '.join(map(str, rest))}"


def _stroked(outline: str, colour: str, width: float) -> str:
    return (
        f'<path transform="scale(.1)" fill="none" stroke="{colour}" stroke-width="{10 * width:g}" '
        f'stroke-linejoin="round" stroke-linecap="round" d="{outline}"/>'
    )


def _element(shape: Shape) -> str:
    match shape:
        case Rectangles(corners, colour):
            outline = "".join(f"M{a} {b}H{c}V{d}H{a}z" for a, b, c, d in _snapped(corners, 100))
            return _filled(outline, colour)
        case Polygons(points, colour):
            paths = (zip(row[::2], row[1::2], strict=True) for row in _outlines(points, 100))
            texts = (" ".join(f"{x} {y}" for x, y in dict.fromkeys(path)) for path in paths)
            return _filled("".join(f"M{text}z" for text in texts), colour)
        case Bitmap((left, top, right, bottom), image):
            return (
                f'<image x="{left}" y="{top}" width="{right - left}" height="{bottom - top}" '
                f'href="data:image/png;base64,{base64.b64encode(_png(image)).decode()}"/>'
            )
        case Line(line, colour, width):
            pairs = " ".join(f"{x:.1f},{y:.1f}" for x, y in line)
            return (
                f'<polyline fill="none" stroke="{colour}" stroke-width="{width}" '
                f'stroke-linejoin="round" points="{pairs}"/>'
            )
        case Strokes(lines, colour, width):
            return _stroked("".join(map(_path, lines)), colour, width)
        case Dots(points, colour, radius):
            return _stroked("".join(f"{_path(x[None])}h0" for x in points), colour, 2 * radius)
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
        case Polygons(points, colour):
            fill = tuple(bytes.fromhex(colour[1:]))
            for outline in _outlines(points, scale, -0.49):
                pen.polygon(outline, fill)
        case Bitmap((x, y, _, _), pixels):
            image.paste(pixels, (round(x * scale), round(y * scale)))
        case Line(line, colour, width):
            pen.line([(x * scale, y * scale) for x, y in line], colour, round(width * scale))
        case Strokes(lines, colour, width):
            for each in lines:
                pen.line((each * scale).ravel().tolist(), colour, max(round(width * scale), 1))
        case Dots(points, colour, radius):
            for point in (points * scale).tolist():
                pen.circle(point, radius * scale, colour)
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
