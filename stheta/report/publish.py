"""This module copies the small part of a run's results that is kept under version control."""

import io
from collections.abc import Sequence
from pathlib import Path

from PIL import Image

from stheta.files import write_atomically

_MAX_TABLE_BYTES = 150_000
_PALETTE_COLOURS = 128
# These are left out: they decay to the level of rounding error, which differs between processors.
_TIME_SERIES_TABLES = ("contraction", "ks", "mixing", "second_moments", "strong_error")
_TIMED_FIGURES = ("work-precision",)  # and these, as they differ from run to run


def publish(folders: Sequence[Path], listing: Path) -> None:
    """Copy the small CSV tables and the PNG figures of these results folders for publication.

    The copies go beside the text file `listing`, in a subfolder for each study, and `listing` is
    rewritten to name them. Files that it named before, but that have no successor, are deleted.
    """
    destination = listing.parent
    contents = {}
    for folder in folders:
        for table in sorted(folder.glob("tables/*.csv")):
            if table.stem not in _TIME_SERIES_TABLES and table.stat().st_size <= _MAX_TABLE_BYTES:
                contents[f"{folder.name}/{table.name}"] = table.read_bytes()
        for figure in sorted(folder.glob("figures/*.png")):
            if figure.stem not in _TIMED_FIGURES:
                contents[f"{folder.name}/{figure.name}"] = as_palette_png(figure)
    earlier_names = listing.read_text().splitlines() if listing.exists() else []
    for name in set(earlier_names) - set(contents):
        (destination / name).unlink(missing_ok=True)
    for name, content in contents.items():
        write_atomically(destination / name, content)
    write_atomically(listing, "".join(f"{name}\n" for name in contents))


def as_palette_png(path: Path) -> bytes:
    """Return an image as a PNG with a small palette: a third of the size, and alike to the eye."""
    buffer = io.BytesIO()
    with Image.open(path) as image:
        quantised = image.convert("RGB").quantize(
            colors=_PALETTE_COLOURS, method=Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE
        )
        quantised.save(buffer, "png", optimize=True)
    return buffer.getvalue()
