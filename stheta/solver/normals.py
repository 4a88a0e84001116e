"""Counter-based normal numbers: Philox4x32-10 and the Box-Muller transform.

Philox is from Salmon, Moraes, Dror and Shaw, "Parallel random numbers: as easy as 1, 2, 3" (2011).
"""

import math
from collections.abc import Sequence

from stheta.solver.elementary import ONE_BITS, log_of_normal_float, small_sin_cos
from stheta.solver.lanes import Lanes

_LOW = 2**32 - 1


def philox(counter: Sequence[Lanes], key: Sequence[Lanes]) -> list[Lanes]:
    """Four random words from four counter words and two key words, each in a lane's low half."""
    a, b, c, d = counter
    key_a, key_c = key
    for _ in range(10):
        first, second = (a & _LOW) * 0xD2511F53, (c & _LOW) * 0xCD9E8D57
        a, b, c, d = (second >> 32) ^ b ^ key_a, second, (first >> 32) ^ d ^ key_c, first
        key_a, key_c = key_a + 0x9E3779B9, key_c + 0xBB67AE85
    return [word & _LOW for word in (a, b, c, d)]


def box_muller(words: Sequence[Lanes]) -> tuple[Lanes, Lanes]:
    """Two independent standard normals. The radius has 52 bits, so the tails reach 8.57."""
    radial, angular = (words[0] << 32) | words[1], (words[2] << 32) | words[3]
    uniform = ((radial >> 12) | ONE_BITS).as_real() - (1 - 2.0**-53)
    radius = log_of_normal_float(uniform, factor=-2.0).sqrt()
    # An angle within the quarter circle about the first axis; two spare bits pick one of the four.
    sine, cosine = small_sin_cos(((angular >> 12) | ONE_BITS).as_real() - 1.5, unit=math.pi / 2)
    radius = (radius.bits() ^ (angular << 63)).as_real()
    swap = (angular & 2).equals(0)
    return radius * swap.choose(cosine, sine), radius * swap.choose(sine, cosine)
