"""Receipts say which parts of a store are finished, and what their files must contain.

zarr reads a missing chunk as fill values, and its checksum codec cannot notice a chunk that is
intact but belongs elsewhere. So each chunk has a receipt, written after its files, and the store as
a whole has one, written last. They sit inside the `state` array's folder, where zarr ignores them.
"""

import contextlib
import json
import re
from pathlib import Path

from stheta.errors import RunError, StoreError
from stheta.files import checksums, read_json, write_atomically

FOLDER = "state/receipts"
WHOLE = "whole"
_ARRAYS = ("state", "status", "failed_at", "time", "component")
_ADDED = "steps_outside"  # by format 2. Where a receipt names no such file, there must be none
_METADATA = ("zarr.json", *(f"{name}/zarr.json" for name in _ARRAYS), "time/c.0", "component/c.0")
# Ours too: what zarr and `write_atomically` leave behind when they are killed.
_OWN_FILE = re.compile(r"zarr\.json|c(\.\d+)+|(\d+|whole)\.json|.*\.[0-9a-f]{32}\.partial")
_FIRST_SOLVER = "68e4692798d1f8eb"  # that of release 0.1.0, whose receipts name none
_REMEDY = "Run the study again: it recomputes only what is missing or damaged."


def _files(part: int | str) -> tuple[str, ...]:
    added = f"{_ADDED}/zarr.json" if part == WHOLE else f"{_ADDED}/c.{part}"
    usual = (f"state/c.{part}.0.0", f"status/c.{part}", f"failed_at/c.{part}")
    return (*(_METADATA if part == WHOLE else usual), added)


def _path(store: Path, part: int | str) -> Path:
    return store / FOLDER / f"{part}.json"


def origin(store: Path) -> tuple[str | None, str]:
    """The key and the solver of whatever part of the store is finished."""
    receipts = map(read_json, (store / FOLDER).glob("*.json"))
    receipt = next((each for each in receipts if isinstance(each, dict) and "key" in each), {})
    return receipt.get("key"), str(receipt.get("solver", _FIRST_SOLVER))


def issue(store: Path, part: int | str, key: str, solver: str) -> None:
    found = checksums(store, _files(part))
    receipt = {"key": key, "solver": solver, "files": {k: v for k, v in found.items() if v}}
    write_atomically(_path(store, part), json.dumps(receipt))


def fault(store: Path, part: int | str, key: str | None) -> str | None:
    """What is wrong with a chunk, or with the metadata; None if nothing is. No key accepts any."""
    receipt = read_json(_path(store, part))
    if not isinstance(receipt, dict) or not isinstance(receipt.get("files"), dict):
        return "it is unfinished" if part == WHOLE else f"chunk {part} is unfinished"
    if key not in (None, receipt.get("key")):
        return "it was computed with other settings"
    for name, found in checksums(store, _files(part)).items():
        if found != receipt["files"].get(name) or (found is None and not name.startswith(_ADDED)):
            what = "its metadata" if part == WHOLE else f"chunk {part}"
            return f"{what} is damaged: {name} is {'altered' if found else 'missing'}"
    return None


def verify(store: Path, part: int | str, key: str | None) -> None:
    if problem := fault(store, part, key):
        raise StoreError(f"{store} cannot be read, as {problem}. {_REMEDY}")


def first_fault(store: Path, chunks: int, key: str) -> str | None:
    parts: list[int | str] = [WHOLE, *range(chunks)]
    return next(filter(None, (fault(store, part, key) for part in parts)), None)


def issued(store: Path) -> list[int]:
    """The chunks that have a receipt, sound or not."""
    return [int(path.stem) for path in (store / FOLDER).glob("*.json") if path.stem.isdecimal()]


def claim(store: Path) -> None:
    """Mark the folder as ours, unless it holds someone else's files."""
    folder = store / FOLDER
    if not folder.is_dir() and any(path.is_file() for path in store.rglob("*")):
        raise RunError(f"{store} exists and was not written by stheta. Move it out of the way.")
    folder.mkdir(parents=True, exist_ok=True)


def clear(store: Path, keep: frozenset[int] = frozenset()) -> None:
    """Delete the files that a run writes, except those of the chunks to keep, and no others."""
    if not (store / FOLDER).is_dir():
        return
    kept = {store / name for part in keep for name in _files(part)}
    kept |= {_path(store, part) for part in keep}
    _path(store, WHOLE).unlink(missing_ok=True)
    for folder in (".", FOLDER, *_ARRAYS, _ADDED):
        with contextlib.suppress(FileNotFoundError):
            for path in (store / folder).iterdir():
                if path not in kept and _OWN_FILE.fullmatch(path.name):
                    path.unlink(missing_ok=True)
