"""The limits on a study's size, which are met before any work."""

import math

from stheta.errors import InputError
from stheta.notation import size
from stheta.study.settings import Study

MAX_CELLS = 5000
MAX_TABLE_ROWS = 2_000_000
MAX_PATH_STEPS = 10**16
MAX_DISK_BYTES = 10**14


def limit_size(study: Study) -> None:
    if (cells := math.prod(map(len, (study.each(), *study.grid.values())))) > MAX_CELLS:
        raise InputError(f"the grid's axes make {cells:,} cells, over {MAX_CELLS:,}. Give fewer.")
    if (rows := cells * len(study.times) * study.sde.n) > MAX_TABLE_ROWS:
        raise InputError(
            f"cells, saved times and states make {rows:,} rows of moments, over "
            f"{MAX_TABLE_ROWS:,}. Save fewer times.",
            ("save_at",),
        )
    if (work := study.path_steps()) > MAX_PATH_STEPS:
        raise InputError(
            f"the study takes {work:.1e} path-steps, over the limit of {MAX_PATH_STEPS:.0e}. "
            "Use fewer paths, larger steps or a shorter horizon.",
            ("paths",),
        )
    if (disk := study.disk_bytes()) > MAX_DISK_BYTES:
        raise InputError(
            f"the study would store {size(disk)}, over the limit of {size(MAX_DISK_BYTES)}. "
            "Use fewer paths, or save fewer times.",
            ("paths",),
        )
