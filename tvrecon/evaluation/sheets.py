"""Pictures side by side, with captions."""

from __future__ import annotations

import io
import warnings
from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.figure import Figure

Panel = tuple[str, np.ndarray]
"""A caption, and a picture in [0, 1] of shape (height, width) or (height, width, 3)."""


def literal(text: str) -> str:
    """Text that Matplotlib will not read as mathematics."""
    return "".join(sign for sign in text if sign.isprintable() or sign == "\n").replace("$", r"\$")


def picture_sheet(
    rows: Sequence[Sequence[Panel]],
    title: str = "",
    inches: float = 2.6,
    typeset: Callable[[str], str] = literal,
) -> Figure:
    columns = max(map(len, rows))
    aspect = float(np.clip(max(row[0][1].shape[0] / row[0][1].shape[1] for row in rows), 0.3, 2))
    size = inches * columns, (inches * aspect + 0.45) * len(rows) + 0.3 * bool(title)
    figure = Figure(size, layout="constrained")
    for row, axes_row in zip(rows, figure.subplots(len(rows), columns, squeeze=False), strict=True):
        for axes in axes_row:
            axes.set_axis_off()
        for (caption, picture), axes in zip(row, axes_row, strict=False):
            axes.imshow(np.clip(picture, 0, 1), cmap="gray", vmin=0, vmax=1)
            axes.set_title(typeset(caption), fontsize=9)
    if title:
        figure.suptitle(typeset(title), fontsize=11)
    return figure


def as_png(figure: Figure, dpi: int = 110) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # A label may be in any script.
        figure.savefig(buffer, format="png", dpi=dpi)
    return buffer.getvalue()
