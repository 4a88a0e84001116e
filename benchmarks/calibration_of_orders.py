"""How often the intervals of the weak error and of the strong and weak orders cover the truth.

An order's truth is its limit as h tends to 0. Exits with an error if a share is under 92%.
"""

import math
import multiprocessing
import os
import sys
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import NamedTuple

from scipy import stats

from benchmarks.calibration import reduced
from benchmarks.common import print_table, use_cores
from stheta.analyses import orders

SEEDS, LEAST_COVERAGE = 200, 0.92


def geometric(drift: str, diffusion: str, coarsest: int = 3) -> str:
    return f"""
model: {{state: x, drift: {drift}, diffusion: {diffusion}}}
stationary: false
h: {[2.0 ** -(coarsest + k) for k in range(4)]}
x0: 1
horizon: 1
paths: 4000
observables: {{f: x}}
"""


GEOMETRIC = geometric("2x", "x")
EXACT = "reference: {exact: {x: exp(1.5t + W)}}\n"
GAUSSIAN = """
model: {state: x, drift: -x, diffusion: sqrt(2)}
h: [2^-1, 2^-2, 2^-3, 2^-4]
x0: 0
horizon: 16
save_at: {every: 1}
paths: 2000
"""


class Case(NamedTuple):
    study: str
    weak_error: Callable[[float], float]  # of the step size
    strong_order: float
    weak_order: float


def geometric_error(h: float) -> float:
    return (1 + 2 * h) ** (1 / h) - math.e**2


def heun_variance(h: float) -> float:
    return 2 * h * (1 - h / 2) ** 2 / (1 - (1 - h + h * h / 2) ** 2)


CASES = {
    "geometric, Euler, exact reference": Case(
        GEOMETRIC + EXACT + "scheme: euler", geometric_error, 0.5, 1
    ),
    "geometric, Milstein, exact reference": Case(
        GEOMETRIC + EXACT + "scheme: milstein\ntheta: 0", geometric_error, 1, 1
    ),
    "geometric, Euler, backward Euler as reference": Case(
        GEOMETRIC + "scheme: euler", geometric_error, 0.5, 1
    ),
    "geometric, Milstein, Euler as reference": Case(
        GEOMETRIC + "scheme: milstein\ntheta: 0\nreference: {scheme: euler}", geometric_error, 1, 1
    ),
    "decaying geometric, backward Euler": Case(
        geometric("-x", "0.7x") + "theta: 1",
        lambda h: (1 + h) ** (-1 / h) - 1 / math.e,
        0.5,
        1,
    ),
    "geometric, σ = 1/2, trapezoidal rule": Case(
        geometric("2x", "x/2", coarsest=1) + "theta: 0.5\nreference: {theta: 0.5}",
        lambda h: ((1 + h) / (1 - h)) ** (1 / h) - math.e**2,
        0.5,
        2,
    ),
    "OU, backward Euler, P(x > 1)": Case(
        GAUSSIAN + "theta: 1\nobservables: {f: x > 1}",
        lambda h: stats.norm.sf(math.sqrt(1 + h / 2)) - stats.norm.sf(1),
        1,
        1,
    ),
    "OU, Heun, x²": Case(
        GAUSSIAN + "scheme: heun\nobservables: {f: x^2}\nreference: {scheme: heun}",
        lambda h: heun_variance(h) - 1,
        1,
        2,
    ),
}


def trials(name: str, seed: int) -> Iterator[tuple[str, bool]]:
    """Each interval's kind, and whether it covers. An order that is not fitted gives none."""
    case = CASES[name]
    tables = reduced(case.study, seed, orders)
    for row in tables["weak_error"]:
        yield "weak error", row["low"] <= case.weak_error(row["h"]) <= row["high"]
    for row in tables["orders"]:
        truth = case.strong_order if row["kind"] == "strong" else case.weak_order
        if not math.isnan(row["slope"]):
            yield f"{row['kind']} order", row["low"] <= truth <= row["high"]


def listed_trials(name: str, seed: int) -> list[tuple[str, bool]]:
    return list(trials(name, seed))


def main() -> None:
    use_cores(os.cpu_count() or 1)
    kinds = ["weak error", "strong order", "weak order"]
    rows, faults = [], []
    with multiprocessing.Pool() as pool:
        for name in CASES:
            covered = defaultdict(list)
            for results in pool.starmap(listed_trials, [(name, seed) for seed in range(SEEDS)]):
                for kind, covers in results:
                    covered[kind].append(covers)
            counts = [(sum(covered[kind]), len(covered[kind])) for kind in kinds]
            rows.append([name, *(f"{k / max(n, 1):.1%} of {n}" for k, n in counts)])
            if any(n < SEEDS / 2 or k < LEAST_COVERAGE * n for k, n in counts):
                faults.append(name)
    print_table(["Study", *(kind.capitalize() for kind in kinds)], rows)
    if faults:
        sys.exit(f"Not calibrated: {'; '.join(faults)}")


if __name__ == "__main__":
    main()
