"""A figure as a picture for a page. Each is styled by itself, as matplotlib's settings are shared by every thread."""

from __future__ import annotations

import base64
import io
from xml.etree import ElementTree

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text

DPI = 150
LINE_SPACING = 1.2


def data_address(figure: Figure) -> str:
    """A PNG. Where our font lacks a label's letters, it lies in an SVG, and the browser draws that label over it."""
    figure.set_dpi(DPI)
    _style(figure)
    shown = [text for text in figure.findobj(Text) if text.get_visible()]
    foreign = {text: text.get_text() for text in shown if _drawable(text) != text.get_text()}
    _leave_room(figure, list(foreign))
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=DPI)
    png = _address("png", image.getvalue())
    return _address("svg+xml", _lettered(png, figure, foreign)) if foreign else png


def _address(kind: str, content: bytes) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"


def _style(figure: Figure) -> None:
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
        for axis in (axes.xaxis, axes.yaxis):
            if axis.get_scale() != "linear":
                axis.set_major_formatter("{x:g}")
                axis.set_minor_formatter("")
    for text in figure.findobj(Text):
        text.set_parse_math(False)  # A dollar sign is only a dollar sign.


def _drawable(text: Text) -> str:
    """Its words, with a wide letter for each one that its font lacks."""
    font = font_manager.get_font(font_manager.findfont(text.get_fontproperties()))
    return "".join(x if x == "\n" or font.get_char_index(ord(x)) else "W" for x in text.get_text())


def _leave_room(figure: Figure, texts: list[Text]) -> None:
    for axis in (axis for axes in figure.axes for axis in (axes.xaxis, axes.yaxis)):
        if any(tick.label1 in texts for tick in axis.get_major_ticks()):  # An axis writes its ticks anew as it draws.
            axis.set_ticklabels([_drawable(label) for label in axis.get_ticklabels()])
    for text in texts:
        text.set(text=_drawable(text), color="none")


def _lettered(png: str, figure: Figure, words: dict[Text, str]) -> bytes:
    width, height = figure.bbox.size
    svg = ElementTree.Element("svg", xmlns="http://www.w3.org/2000/svg", width=f"{width:g}", height=f"{height:g}")
    svg.attrib |= {"viewBox": f"0 0 {width:g} {height:g}", "font-family": "sans-serif", "text-anchor": "middle"}
    ElementTree.SubElement(svg, "image", href=png, width="100%", height="100%")
    for text, own in words.items():
        x, y = text.get_window_extent().get_points().mean(axis=0)
        size = text.get_fontproperties().get_size_in_points() * DPI / 72
        place = {"transform": f"translate({x:g} {height - y:g}) rotate({-text.get_rotation():g})"}
        lines = own.splitlines()
        for row, line in enumerate(lines):
            drop = size * LINE_SPACING * (row - (len(lines) - 1) / 2)
            style = f"font-size: {size:g}px; dominant-baseline: central"
            ElementTree.SubElement(svg, "text", place, y=f"{drop:g}", style=style).text = line
    return ElementTree.tostring(svg)
