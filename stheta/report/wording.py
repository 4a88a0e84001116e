"""Sentences made from a summary, for the terminal and the page alike."""

import math
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

from stheta import notation
from stheta.ensemble.grid import PARAMETER, described

_BY_URGENCY = ("violated", "inconclusive", "consistent", "outside-theory")


class Claim(NamedTuple):
    name: str
    statement: str
    needs: str
    counts: dict[str, int]  # the most urgent verdict first
    examples: list[dict[str, Any]]  # one check for each verdict


def claims(summary: dict[str, Any]) -> Iterator[Claim]:
    settings = summary["settings"]
    typical = {key: settings[key][len(settings[key]) // 2] for key in ("theta", "p")}
    typical["h"] = settings["h"][-1]

    def likeness(check: dict[str, Any]) -> int:
        return sum(check.get(key) == value for key, value in typical.items())

    for name, statement, needs in (claim.values() for claim in summary["claims"]):
        checks = [check for check in summary["checks"] if check["name"] == name]
        found = Counter(check["verdict"] for check in checks)
        counts = {verdict: found[verdict] for verdict in _BY_URGENCY if found[verdict]}
        examples = [max((c for c in checks if c["verdict"] == v), key=likeness) for v in counts]
        yield Claim(name, statement, needs, counts, examples)


def findings(summary: dict[str, Any]) -> Iterator[str]:
    """In plain lines. The summary may be an earlier release's."""
    yield from map(average_sentence, summary["averages"])
    for name in dict.fromkeys(check["name"] for check in reversed(summary["checks"])):
        found = Counter(check["verdict"] for check in summary["checks"] if check["name"] == name)
        yield f"{name}: {', '.join(f'{count} {verdict}' for verdict, count in found.items())}"
    yield from summary.get("notes", ())
    yield from (f"Warning: {warning}" for warning in summary["warnings"])
    yield from (f"Failed: {error}" for error in summary.get("errors", ()))


def average_sentence(average: dict[str, Any]) -> str:
    value, low, high, exact = (
        math.nan if average[key] is None else average[key]
        for key in ("value", "low", "high", "exact")
    )
    warning = f" Warning: {average['warning']}." if average["warning"] else ""
    scope = "for the equation itself"
    if average["h"]:
        scope = f"at h = {notation.step(average['h'])}, whose bias is not included"
    sentence = f"its stationary mean is {notation.interval(value, low, high)} {scope}."
    if math.isfinite(exact):
        digits = max(8, notation.supported_digits(value, high - low))
        sentence += f" By quadrature it is {exact:.{digits}g}."
    if not math.isfinite(value):
        sentence = "the paths give no stationary mean."
        if math.isfinite(exact):
            sentence = f"its stationary mean is {exact:.8g} by quadrature; the paths give none."
    swept = described({key: value for key, value in average.items() if key.startswith(PARAMETER)})
    return f"{average['name']}{swept and f' at {swept}'}: {sentence}{warning}"


def _constants(constants: dict[str, float]) -> str:
    return ", ".join(f"{name} = {value:.8g}" for name, value in constants.items())


def _witness(witness: dict[str, Any]) -> str:
    def shown(value: Any) -> str:
        if isinstance(value, list):
            return shown(value[0]) if len(value) == 1 else f"[{', '.join(map(shown, value))}]"
        return value if isinstance(value, str) else notation.exact(value)

    given = [f"{key} = {shown(value)}" for key, value in witness.items() if key != "statement"]
    return f"{witness['statement']} Here {', '.join(given)}."


def assumption_rows(check: dict[str, Any]) -> Iterator[tuple[str, str, str, bool]]:
    """A name, a status, the details and whether it is a claim, for each row of the check."""
    if "sweep" not in check:
        yield from _assumption_rows(check.get("assumptions", {}))
        return
    groups: dict[tuple, list[tuple[str, str]]] = {}
    for value in check["sweep"]:
        owner = 0
        for name, status, details, is_claim in _assumption_rows(value["assumptions"]):
            owner += not is_claim
            groups.setdefault((owner, is_claim, name, status), []).append(
                (described(value), details)
            )
    for (_, is_claim, name, status), found in sorted(groups.items()):
        (first, details), (last, _) = found[0], found[-1]
        where = f"At {len(found)} of the {len(check['sweep'])} values, up to {last}. "
        yield name, status, f"{where * (len(found) > 1)}At {first}: {details}", is_claim


def _assumption_rows(assumptions: dict[str, Any]) -> Iterator[tuple[str, str, str, bool]]:
    for name, found in assumptions.items():
        details = [f"{_constants(found['constants'])}."] if found["constants"] else []
        for weight in ("l1", "l2"):
            if largest := found.get(f"largest_{weight}"):
                limit = "" if largest == "unbounded" else f" up to {largest:.6g}"
                details.append(
                    f"Any {weight}{limit} "
                    f"{'works' if found['status'] == 'proved' else 'seems to work'}."
                )
        yield name, found["status"], _details(found, details), False
        if claim := found.get("claim"):
            details = [f"{_constants(claim['constants'])}."]
            if claim["best"]:
                details.append(f"The best found: {_constants(claim['best'])}.")
            yield "as claimed", claim["status"], _details(claim, details), True


def _details(found: dict[str, Any], details: list[str]) -> str:
    witness = [_witness(found["witness"])] if "witness" in found else []
    return " ".join([*details, *witness, found.get("note", "")]).strip()
