"""The small part of a run that is kept under version control."""

import io
from collections.abc import Sequence
from pathlib import Path

from PIL import Image

from stheta.files import write_atomically

_MAX_TABLE_BYTES = 150_000
# Series in time are left out: their ends sink to rounding level, which differs between processors.
_SERIES = ("contraction", "ks", "mixing", "second_moments", "strong_error")


def publish(folders: Sequence[Path], listing: Path) -> None:
    home, files = listing.parent, {}
    for folder in folders:
        for table in sorted(folder.glob("tables/*.csv")):
            if table.stem not in _SERIES and table.stat().st_size <= _MAX_TABLE_BYTES:
                files[f"{folder.name}/{table.name}"] = table.read_bytes()
        for figure in sorted(folder.glob("figures/*.png")):
            files[f"{folder.name}/{figure.name}"] = with_palette(figure)
    earlier = listing.read_text().splitlines() if listing.exists() else []
    for name in set(earlier) - set(files):
        (home / name).unlink(missing_ok=True)
    for name, content in files.items():
        write_atomically(home / name, content)
    write_atomically(listing, "".join(f"{name}\n" for name in files))


def with_palette(path: Path) -> bytes:
    """A third of the size, and no different to the eye."""
    buffer = io.BytesIO()
    with Image.open(path) as image:
        image.convert("RGB").quantize(
            128, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE
        ).save(buffer, "png", optimize=True)
    return buffer.getvalue()
