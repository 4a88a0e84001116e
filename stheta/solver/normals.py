"""Counter-based normal numbers: Philox4x32-10 and the Box-Muller transform.

Philox is from Salmon, Moraes, Dror and Shaw, "Parallel random numbers: as easy as 1, 2, 3" (2011).
"""

import math
from collections.abc import Sequence

from stheta.solver.elementary import ONE_BITS, log_of_normal_float, small_sin_cos
from stheta.solver.lanes import Lanes, Variables

_LOW = 2**32 - 1
_TERMS = 5  # of each series: good to 1e-10, which is finer than the 32 bits that they are given


def philox(counter: Sequence[Lanes], key: Sequence[Lanes]) -> list[Lanes]:
    """Four random words from four counter words and two key words, each in a lane's low half."""
    a, b, c, d = counter
    key_a, key_c = key
    for _ in range(10):
        first, second = (a & _LOW) * 0xD2511F53, (c & _LOW) * 0xCD9E8D57
        a, b, c, d = (second >> 32) ^ b ^ key_a, second, (first >> 32) ^ d ^ key_c, first
        key_a, key_c = key_a + 0x9E3779B9, key_c + 0xBB67AE85
    return [word & _LOW for word in (a, b, c, d)]


def _fraction(word: Lanes) -> Lanes:
    """1 + word / 2^32."""
    return ((word << 20) | ONE_BITS).as_real()


def draw(counter: Sequence[Lanes], key: Sequence[Lanes]) -> list[Lanes]:
    """What two pairs of normals are made from: a uniform number and a word of angle for each.

    32 bits would end the tails at 6.7. So a uniform below 2^-12 gets 32 more, from the counter with
    its last word's top bit set, and the tails reach 9.4.
    """
    words = philox(counter, key)
    coarse = [_fraction(word) - (1 - 2.0**-33) for word in words[::2]]
    uniforms = Variables(coarse)
    is_small = [uniform < 2.0**-12 for uniform in coarse]
    with counter[0].simd.if_any(is_small[0] | is_small[1]):
        extra = philox([*counter[:3], counter[3] | 2**31], key)
        offsets = [(_fraction(word) - (1.5 - 2.0**-33)) * 2.0**-32 for word in extra[:2]]
        parts = zip(is_small, coarse, offsets, strict=True)
        uniforms.set([small.choose(u + offset, u) for small, u, offset in parts])
    first, second = uniforms.get()
    return [first, words[1].as_real(), second, words[3].as_real()]


def squared_radius(uniform: Lanes) -> Lanes:
    return log_of_normal_float(uniform, factor=-2.0, terms=_TERMS)


def on_circle(radius: Lanes, angle: Lanes) -> tuple[Lanes, Lanes]:
    """A point at a uniform angle. The word's lowest two bits pick a quarter of the circle."""
    word = angle.bits()
    sine, cosine = small_sin_cos(_fraction(word) - (1.5 - 2.0**-33), unit=math.pi / 2, terms=_TERMS)
    radius = (radius.bits() ^ (word << 63)).as_real()
    swap = (word & 2).equals(0)
    return radius * swap.choose(cosine, sine), radius * swap.choose(sine, cosine)
