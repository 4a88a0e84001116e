"""How numbers and points are written, the same in folder names, tables and sentences."""

import math
from collections.abc import Sequence

_LETTERS = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi omicron pi rho"
GREEK = dict(
    zip(
        f"{_LETTERS} sigma tau upsilon phi chi psi omega".split(),
        "αβγδεζηθικλμνξοπρστυφχψω",
        strict=True,
    )
)


def exact(value: float) -> str:
    """The shortest text that reads back as this float, with no trailing '.0'."""
    return repr(float(value)).removesuffix(".0")


def point(x: Sequence[float]) -> str:
    return exact(x[0]) if len(x) == 1 else f"[{', '.join(map(exact, x))}]"


def brief_point(text: str) -> str:
    """A written point, cut to fit a label or a sentence."""
    return text if len(text) <= 24 else f"{text[:18].rsplit(',', 1)[0]}, …]"


def snapped(value: float) -> float:
    """A product of decimals without its rounding: 0.30000000000000004 is 0.3."""
    return float(f"{value:.15g}")


def step(h: float) -> str:
    """A step size, as a power of two where it is a small one."""
    mantissa, exponent = math.frexp(h)
    return f"2^{exponent - 1}" if mantissa == 0.5 and h < 0.2 else f"{h:.6g}"


def to_width(value: float, width: float) -> str:
    """To the decimal place of the second digit of an interval's half-width."""
    if not (0 < width < math.inf and 0 < abs(value) < math.inf):
        return f"{value:.6g}" if width == 0 else f"{value:.3g}"
    decimals = 1 - math.floor(math.log10(width) - math.log10(2))
    exponent = math.floor(math.log10(abs(value)))
    if not 1e-4 <= max(abs(value), width) < 1e6:
        return f"{value:.{min(14, max(0, exponent + decimals))}e}"
    decimals = min(decimals, 14 - exponent)
    return f"{round(value, decimals) + 0.0:.{max(0, decimals)}f}"


def exact_to_width(value: float, width: float) -> str:
    """A value known better than the interval beside it: two digits more, where it has them."""
    longer = to_width(value, width / 100) if width > 0 else f"{value:.10g}"
    return min(longer, exact(value), key=len)


def interval(value: float, low: float, high: float) -> str:
    if math.isnan(high - low):
        return f"{value:.3g} (too few paths for an interval)"
    return "{} ({} to {})".format(*(to_width(each, high - low) for each in (value, low, high)))


def size(count: float) -> str:
    """A number of bytes."""
    thousands = min(4, max(1, int(math.log10(count * 1.0005 + 1) // 3)))
    return f"{count / 1000**thousands:.3g} {' kMGT'[thousands]}B"


def duration(seconds: float) -> str:
    for unit, length in (("years", 31_557_600), ("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{max(1, seconds):.0f} s"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(words: Sequence[str]) -> str:
    return " and ".join(filter(None, (", ".join(words[:-1]), words[-1])))
