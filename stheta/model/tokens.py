"""Splits a formula into tokens, reading typographic signs as their plain equivalents."""

import re
import unicodedata
from typing import NamedTuple

from stheta.errors import InputError, quoted

MAX_CHARACTERS = 20_000

_SIGNS = str.maketrans(
    dict.fromkeys("−–—‐‑", "-")
    | dict.fromkeys("·⋅×∗∙", "*")
    | dict.fromkeys("÷⁄∕", "/")
    | dict.fromkeys("\u200b\u200c\u200d\u2060\ufeff")
    | {"\u2062": "*", "≤": "<=", "≥": ">=", "⩽": "<=", "⩾": ">=", "≠": "!="}
)
_SUPERSCRIPT = re.compile("[⁺⁻]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")
_VULGAR_FRACTION = re.compile("[¼-¾⅐-⅞]")
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+(?:_[0-9]{3})*(?:\.(?!\.)[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)"
    r"|(?P<name>[^\W\d]\w*)"
    r"|(?P<sign>\*\*|\.\.\.?|[<>=!]=|[-+*/^(),√<>=\[\]])"
    r"|(?P<other>\S)"
)
_SYNONYMS = {"**": "^", "...": ".."}
ADVICE = {
    "|": "Write abs(...) for an absolute value.",
    "=": "Give only the right-hand side; an equality is written ==.",
    "\\": "Formulas are plain text, not LaTeX: write a/b, sqrt(x), kappa.",
    **dict.fromkeys("{}[]", "Group with round brackets, as in x^(3/2)."),
}


class Token(NamedTuple):
    kind: str
    text: str


def plain(text: str) -> str:
    """The text with look-alike characters folded, so that x₁ is x1 and µ is μ."""
    return unicodedata.normalize("NFKC", text).translate(_SIGNS).strip()


def tokenize(formula: str) -> list[Token]:
    if len(formula) > MAX_CHARACTERS:
        raise InputError(f"the formula is longer than {MAX_CHARACTERS:,} characters. Shorten it.")
    # Before folding, which would turn x² into the name x2 and 1½ into 11/2.
    text = _SUPERSCRIPT.sub(lambda match: f"^({match[0]})", formula)
    if re.search(rf"[0-9]\s*{_VULGAR_FRACTION.pattern}", text):
        raise InputError(f"the mixed fraction in {quoted(formula)} is ambiguous. Write a decimal.")
    text = _VULGAR_FRACTION.sub(lambda match: f"({match[0]})", text)
    tokens = []
    for match in _TOKEN.finditer(plain(text)):
        if match.lastgroup == "other":
            advice = ADVICE.get(match[0], "Use numbers, names, + - * / ^ and functions only.")
            raise InputError(f"{match[0]!r} is not allowed in {quoted(formula)}. {advice}")
        tokens.append(Token(str(match.lastgroup), _SYNONYMS.get(match[0], match[0])))
    return tokens
