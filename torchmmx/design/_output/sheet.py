"""A page of charts that is laid out by hand, in inches, and drawn once.

Matplotlib's own layout engines draw a figure several times to measure it. Here the margins hold
the longest tick label that the style allows, and users' names are fitted to the room they have.
"""

from __future__ import annotations

import io
import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from torchmmx._text import printable

# Matplotlib is slow to import, so that waits until something is drawn.
if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

NOMINAL = "#1f5fa8"  # blue
WORST = "#c8382d"  # red
OTHER = "#e8a49b"  # pale red, for the bad cases after the worst
MARK = "#222222"  # nearly black, for what is done or measured
BAND = "#dde8f5"  # pale blue
BAND_EDGE = "#9dbbe0"
DPI = 110

# Room around a chart, in inches.
TICKS = 0.75  # on its left, for tick labels as long as −0.00125
LEFT = TICKS + 0.4  # and for two lines of a name
RIGHT = 0.3  # for half of the last tick label
ABOVE = 0.25  # for the power of ten
BELOW = 0.75  # for tick labels, the power of ten and two lines of a name
HEAD = 0.35  # for a title or a legend
NAME_DROP = 0.43  # from a chart down to the name of its x axis, past the power of ten

# Ticks are most of the cost of a chart, so they are few, and at round numbers.
X_PITCH = 0.7  # inches that a tick label needs along the x axis
Y_PITCH = 0.3  # and along the y axis
MOST_Y_TICKS = 5
TICK_STEPS = (1, 2, 2.5, 5, 10)

TITLE_SIZE = 11  # points
LETTERS_PER_INCH = 40  # no letter is narrower than this allows
WHITE = 255
OFF_WHITE = 250  # quantising greys the background a little, so brighter values go back to white
COMPRESSION = 3  # zlib's level: higher ones are slower, and save little

_STYLE: Any = {
    # Names are shown as they are written, dollar signs included.
    "text.parse_math": False,
    "text.usetex": False,
    "axes.formatter.use_mathtext": False,
    # The margins rest on these, whatever the user's own style says.
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,
    "font.size": 9,
    "xtick.labelsize": 9,
    "ytick.labelsize": 9,
    "legend.fontsize": 9,
    "axes.labelsize": 9,
    "axes.formatter.limits": (-3, 5),
    "axes.formatter.useoffset": True,
    "axes.formatter.offset_threshold": 3,
    "axes.spines.top": False,
    "axes.spines.right": False,
}


@contextmanager
def sheet(width: float, height: float) -> Iterator[Sheet]:
    """A blank page of this size in inches, with our style in force while it is open."""
    import matplotlib

    with matplotlib.rc_context(_STYLE):
        yield Sheet(width, height)


class Sheet:
    """One figure. All places are in inches from its top left corner."""

    def __init__(self, width: float, height: float) -> None:
        from matplotlib.backends.backend_agg import FigureCanvasAgg
        from matplotlib.figure import Figure

        self.width, self.height = width, height
        self.figure = Figure(figsize=(width, height), dpi=DPI)
        # Not through pyplot, which would choose the user's backend for them.
        self.canvas = FigureCanvasAgg(self.figure)

    def chart(self, left: float, top: float, width: float, height: float, **shared: Any) -> Axes:
        """New axes, whose frame has this place and size. `shared` may hold sharex or sharey."""
        from matplotlib.ticker import MaxNLocator

        x, y = self._place(left, top + height)
        ax = self.figure.add_axes((x, y, width / self.width, height / self.height), **shared)
        x_ticks = width / X_PITCH
        y_ticks = min(MOST_Y_TICKS, height / Y_PITCH)
        for axis, count in ((ax.xaxis, x_ticks), (ax.yaxis, y_ticks)):
            axis.set_major_locator(MaxNLocator(max(2, int(count)), steps=TICK_STEPS))
        # Labels and titles with a given place spare Matplotlib from measuring the ticks.
        ax.xaxis.set_label_coords(0.5, -NAME_DROP / height)
        ax.yaxis.set_label_coords(-TICKS / width, 0.5)
        ax.set_title("", y=1)
        return ax

    def name_x(self, ax: Axes, name: str) -> None:
        ax.set_xlabel(self.fitted(name, ax.bbox.width / DPI))

    def name_y(self, ax: Axes, name: str) -> None:
        ax.set_ylabel(self.fitted(name, ax.bbox.height / DPI + ABOVE / 2))

    def title(self, text: str, centre: float, top: float) -> None:
        self.figure.text(
            *self._place(centre, top + HEAD / 2), text, size=TITLE_SIZE, ha="center", va="top"
        )

    def caption(self, text: str, centre: float, middle: float) -> None:
        self.figure.text(*self._place(centre, middle), text, ha="center", va="center")

    def legend(self, charts: Sequence[Axes], top: float) -> None:
        """One row across the page, with each label once."""
        named: dict[str, Artist] = {}
        for ax in charts:
            for artist in (*ax.lines, *ax.collections, *ax.patches):
                label = str(artist.get_label())
                if not label.startswith("_"):  # as do the labels that Matplotlib makes up
                    named.setdefault(label, artist)
        if named:
            row: dict[str, Any] = {"ncols": len(named), "frameon": False, "loc": "center"}
            place = self._place(self.width / 2, top + HEAD / 2)
            self.figure.legend(named.values(), named, bbox_to_anchor=place, **row)

    def fitted(self, name: str, room: float, lines: int = 2) -> str:
        """`name` on at most `lines` lines of `room` inches. If it is cut, both ends are kept."""
        from matplotlib.font_manager import FontProperties

        name = printable(name)
        font = FontProperties()
        measure = self.canvas.get_renderer().get_text_width_height_descent
        widths = {letter: measure(letter, font, False)[0] for letter in {*name, "…"}}
        for letters in range(min(len(name), int(LETTERS_PER_INCH * room)), 0, -1):
            rows = _wrapped(name, letters, lines)
            if all(sum(widths[c] for c in row) <= room * DPI for row in rows):
                return "\n".join(rows)
        return ""

    def png(self) -> bytes:
        from PIL import Image

        self.canvas.draw()
        pixels = Image.frombuffer("RGBA", self.canvas.get_width_height(), self.canvas.buffer_rgba())
        # With a palette the file is a third of the size, and quicker to encode and to log.
        picture = pixels.convert("RGB").quantize(method=Image.Quantize.FASTOCTREE)
        palette = picture.getpalette() or ()
        picture.putpalette([WHITE if value > OFF_WHITE else value for value in palette])
        file = io.BytesIO()
        picture.save(file, "png", compress_level=COMPRESSION)
        return file.getvalue()

    def _place(self, left: float, top: float) -> tuple[float, float]:
        """A place in Matplotlib's terms: shares of the figure, from its bottom left corner."""
        return left / self.width, 1 - top / self.height


def _wrapped(name: str, letters: int, lines: int) -> list[str]:
    """`name` on at most `lines` rows of `letters`. It is broken between words if that fits, else
    anywhere, and if it is still too long its middle is cut out."""
    rows = textwrap.wrap(name, letters)
    if len(rows) <= lines:
        return rows
    if len(name) > letters * lines:
        half = (letters * lines - 1) // 2
        name = f"{name[:half]}…{name[-half:]}"
    return [name[start : start + letters] for start in range(0, len(name), letters)]
