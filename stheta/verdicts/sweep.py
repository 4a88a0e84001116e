"""Joins what was concluded for each value of a sweep."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

from stheta.ensemble.grid import described
from stheta.notation import counted
from stheta.study.settings import Study

_OF_A_VALUE = ("assumptions", "theory")


def joined(study: Study, summaries: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """One summary from one for each part. Its own `assumptions` are those of the middle value."""
    if not study.parts:
        return summaries[0]
    pairs = list(zip(study.parts, summaries, strict=True))
    merged = dict(next(each for part, each in pairs if part is study.middle))
    for key in {"checks", "averages"}.intersection(merged):
        merged[key] = [row for each in summaries for row in each[key]]
    for key in ("warnings", "notes"):
        merged[key] = list(_sentences([(part, each[key]) for part, each in pairs]))
    merged["out_of_time"] = any(each["out_of_time"] for each in summaries)
    merged["sweep"] = [
        {**dict(part.parameters), **{key: each[key] for key in _OF_A_VALUE}} for part, each in pairs
    ]
    return merged


def _sentences(said: list[tuple[Study, list[str]]]) -> Iterator[str]:
    """Those that differ in their numbers alone are said once, for the last of their values."""
    kinds = defaultdict(list)
    for part, texts in said:
        for text in texts:
            kinds[re.sub(r"[-+\d][-+\d.,e^]*", "", text)].append((dict(part.parameters), text))
    for found in kinds.values():
        (first, _), (last, text) = found[0], found[-1]
        if len(found) == len(said) and len({text for _, text in found}) == 1:
            yield text
        elif first == last:
            yield from (f"At {described(last)}: {text}" for _, text in found)
        else:
            others = f"{counted(len(found) - 1, 'more value')}, from {described(first)} on"
            yield f"At {described(last)} (and likewise at {others}): {text}"
