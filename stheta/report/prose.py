"""Typesets the mathematics in a sentence for the page. Whatever else it holds stays text."""

import re

from markupsafe import Markup, escape

from stheta.notation import GREEK

_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_LOWERED = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")
# What is quoted is a name, a formula or a command, and is left as it was written.
_VERBATIM = re.compile(r"(`[^`]*`|(?<!\w)'[^']*'(?!\w)|\bscheme = [\w-]+|\b[\w-]+\.csv|--\w+)")
_RULES = [
    (r"\bW_p\b", "<i>W<sub>p</sub></i>"),
    (r"\bW_1/2\b", "<i>W</i><sub>1/2</sub>"),
    (r"\bh\^\(p/2\)", "<i>h</i><sup><i>p</i>/2</sup>"),
    (r"\brho-tilde\b", "ρ̃"),
    (r"\b(theta(?! method)|rho|alpha|beta)\b", lambda m: GREEK[m[1]]),
    (rf"\b({'|'.join(GREEK)})(?= = )", lambda m: GREEK[m[1]]),
    (r"\b([xy]0|[lc][12])\b", lambda m: m[1].translate(_LOWERED)),
    (r"\^(-?\d+)(?![\d.]\d)", lambda m: m[1].translate(_RAISED)),
    (r"(?<=\d)e\+?(-?)0*(\d+)\b", lambda m: "×10" + (m[1] + m[2]).translate(_RAISED)),
    (r"(?<![\w)])-(?=[\dαβ])|(?<= )-(?= )|(?<=\b[xX])-(?=[yY]\b)|(?<=\))-(?=[bg]\()", "−"),
    (r"&lt;=", "≤"),
    (r"&gt;=", "≥"),
    (r"(?<![\w<>/&#;-])([hpt])(?= = |/2| from | of | below )", r"<i>\1</i>"),
    (r" = ", "\N{NO-BREAK SPACE}=\N{NO-BREAK SPACE}"),
]


def typeset(text: str) -> Markup:
    pieces = []
    for k, piece in enumerate(_VERBATIM.split(str(text))):
        html = str(escape(piece))
        for pattern, replacement in () if k % 2 else _RULES:
            html = re.sub(pattern, replacement, html)  # type: ignore[call-overload]
        pieces.append(f"<code>{html[1:-1]}</code>" if k % 2 and html[0] == "`" else html)
    return Markup("".join(pieces))
