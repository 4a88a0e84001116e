"""The model as it was written, in MathML, which browsers typeset with no script and no network."""

import re
import unicodedata
from collections.abc import Container, Iterator
from typing import Any

from markupsafe import Markup, escape

from stheta.model.sde import SDE
from stheta.model.syntax import Node, read

_D = '<mspace width="0.2em"/><mi mathvariant="normal">d</mi>'
_SIGNS = {"-": "−", "<=": "≤", ">=": "≥", "==": "=", "!=": "≠"}
_LONGEST_LIST = 6


def _sign(sign: str) -> str:
    return f"<mo>{escape(_SIGNS.get(sign, sign))}</mo>"


def _tag(name: str, *parts: str) -> str:
    return f"<{name}>{''.join(f'<mrow>{part}</mrow>' for part in parts)}</{name}>"


def _fenced(inner: str, left: str = "(", right: str = ")") -> str:
    return f"<mrow>{_sign(left)}{inner}{_sign(right)}</mrow>"


def _name(name: str) -> str:
    """Greek letters for their names, and digits or what follows an underscore as a subscript."""
    if match := re.fullmatch(r"([^\W\d_]+)(?:_(\w+)|(\d+))", name):
        below = _name(match[2]) if match[2] else f"<mn>{match[3]}</mn>"
        return _tag("msub", _name(match[1]), below)
    case, word = "CAPITAL" if name.istitle() else "SMALL", name.upper().replace("LAMBDA", "LAMDA")
    try:
        return f"<mi>{unicodedata.lookup(f'GREEK {case} LETTER {word}')}</mi>"
    except KeyError:
        return f"<mi>{'∞' if name == 'inf' else escape(name)}</mi>"


def _bare(tree: Node) -> str:
    """Where the layout groups it already."""
    return _mathml(tree.parts[0] if tree.kind == "brackets" else tree)


def _grouped(tree: Node) -> str:
    is_loose = tree.kind in ("terms", "comparison", "negative")
    return _fenced(_mathml(tree)) if is_loose else _mathml(tree)


def _factor(tree: Node) -> str:
    """A fraction needs no brackets once it is stacked."""
    inner = tree.parts[0] if tree.kind == "brackets" else tree
    is_fraction = inner.kind == "factors" and inner.signs[-1] == "/"
    return _mathml(inner) if is_fraction and inner.parts[0].kind != "negative" else _grouped(tree)


def _mathml(tree: Node) -> str:
    kind, text, parts = tree
    if kind == "number":
        return f"<mn>{text}</mn>"
    if kind in ("name", "caller"):
        return _name(text)
    if kind == "indexed":
        return _tag("msub", _name(text), _sign(",").join(map(_mathml, parts)))
    if kind == "range":
        return f"{_mathml(parts[0])}<mo>…</mo>{_mathml(parts[1])}"
    if kind in ("terms", "comparison"):
        rest = zip(tree.signs, parts[1:], strict=True)
        return _mathml(parts[0]) + "".join(_sign(sign) + _mathml(part) for sign, part in rest)
    if kind == "factors":
        return _product(tree)
    if kind == "power":
        base, exponent = _grouped(parts[0]), _bare(parts[1])
        if parts[0].kind in ("name", "indexed") and base.startswith("<msub>"):
            inner = base.removeprefix("<msub>").removesuffix("</msub>")
            return f"<msubsup>{inner}<mrow>{exponent}</mrow></msubsup>"
        return _tag("msup", base, exponent)
    if kind == "call":
        return _call(text, parts)
    return (
        f"<mrow>{_sign('-')}{_grouped(parts[0])}</mrow>"
        if kind == "negative"
        else _fenced(_mathml(parts[0]))
    )


def _product(tree: Node) -> str:
    first, *others = tree.parts
    negative = _sign("-") if first.kind == "negative" else ""
    first = first.parts[0] if negative else first
    result, bare = _factor(first), _bare(first)
    for sign, part in zip(tree.signs, others, strict=True):
        if sign == "/":
            result = _tag("mfrac", bare, _bare(part))
        else:
            factor = _factor(part)
            starts_with_digit = re.match(r"(<(msup|mrow|mfrac)>)*<mn>", factor)
            result += (_sign("⋅") if starts_with_digit else '<mspace width="0.15em"/>') + factor
        bare = result
    return negative + result


def _call(name: str, parts: tuple[Node, ...]) -> str:
    if name == "sqrt":
        return _tag("msqrt", _bare(parts[0]))
    if name == "abs":
        return _fenced(_mathml(parts[0]), "|", "|")
    if name == "diff" and len(parts) == 2:
        return _tag("mfrac", *(_sign("∂") + _grouped(part) for part in parts))
    if name == "sum":
        starts = (_name(span.text) + _sign("=") + _mathml(span.parts[0]) for span in parts[1:])
        ends = (_mathml(span.parts[1]) for span in parts[1:])
        signs = (_tag("munderover", _sign("∑"), *pair) for pair in zip(starts, ends, strict=True))
        return f"<mrow>{''.join(signs)}{_grouped(parts[0])}</mrow>"
    return f"<mi>{name}</mi>{_fenced(_sign(',').join(map(_mathml, parts)))}"


def typeset(sde: SDE, swept: Container[str] = ()) -> tuple[list[Markup], list[Markup]]:
    """A line for each state or family; and the named formulas, parameters, edges and domain."""
    model = sde.to_dict()
    keys = (*model["state"], *model["parameters"], *model.get("let", ()))
    declared = {*sde.state, *(key.partition("[")[0] for key in keys)}
    model["parameters"] = {k: v for k, v in model["parameters"].items() if k not in swept}
    lines, given = _equations(sde, model, declared), _definitions(model, declared)
    return [Markup(f"<math>{x}</math>") for x in lines], [
        Markup(f"<math>{x}</math>") for x in given
    ]


def _equations(sde: SDE, model: dict[str, Any], declared: Container[str]) -> Iterator[str]:
    def term(text: str, differential: str) -> list[str]:
        tree = read(text, declared)
        factor = "" if text.strip() == "1" else _grouped(tree)
        return [] if text.strip() == "0" else [factor + differential]

    def noise(key: str, entry: Any) -> list[str]:
        state, product = read(key, declared), _sign("∘") if sde.calculus == "stratonovich" else ""
        if isinstance(entry, list):
            own = [(text, f"<mn>{j}</mn>") for j, text in enumerate(entry, start=1)]
        else:
            own = [(entry, _mathml(state))]
        motions = (
            (g, _tag("msub", "<mi>W</mi>", j) if sde.d > 1 else "<mi>W</mi>") for g, j in own
        )
        return [part for g, motion in motions for part in term(g, product + _D + motion)]

    drift, diffusion = (
        part if isinstance(part, dict) else dict(zip(sde.state, part, strict=True))
        for part in (model["drift"], model["diffusion"])
    )
    for key in {**drift, **diffusion}:
        # Where the two are split differently among the states, each line has just its own part.
        first = term(drift[key], f"{_D}<mi>t</mi>") if key in drift else ["<mo>⋯</mo>"]
        second = noise(key, diffusion[key]) if key in diffusion else ["<mo>⋯</mo>"]
        right = _sign("+").join(first + second).replace(_sign("+") + _sign("-"), _sign("-"))
        right = right or "<mn>0</mn>"
        yield f"{_D}{_mathml(read(key, declared))}{_sign('=')}{right}"


def _definitions(model: dict[str, Any], declared: Container[str]) -> Iterator[str]:
    def shown(value: Any) -> str:
        if not isinstance(value, list):
            return _mathml(read(value.replace(".inf", "inf").replace("∞", "inf"), declared))
        items = [
            *map(shown, value[:_LONGEST_LIST]),
            *(["<mo>…</mo>"] if value[_LONGEST_LIST:] else []),
        ]
        return _fenced(_sign(",").join(items), "[", "]")

    for key, value in {**model.get("let", {}), **model["parameters"]}.items():
        yield shown(key) + _sign("=") + shown(value)
    yield from (shown(key) for key in model["state"] if ".." in key)
    for family, rule in model.get("edges", {}).items():
        beyond = f"{_sign('=')}{shown(rule)}<mtext>&nbsp;beyond its ends</mtext>"
        yield _name(family) + (
            "<mtext>&nbsp;in a ring</mtext>" if rule.lower() == "periodic" else beyond
        )
    for key, rules in model.get("domain", {}).items():
        [(rule, ends)] = rules.items()
        yield f"{shown(key)}{_sign('∈')}{shown(ends)}<mtext>&nbsp;({escape(rule)})</mtext>"
