"""Exact transport on the line, beside POT's general solver, and at a million points."""

import resource

import numpy as np

from benchmarks.common import print_table, timed, typical_times, use_cores


def main() -> None:
    use_cores(1)
    from stheta import wasserstein

    random = np.random.default_rng(0)
    wasserstein([0], [1])
    a, other = random.normal(size=(2, 10**6))
    cases = {
        "independent": other,
        "coupled, 1e-3 apart": a + 1e-3 * other,
        "coupled, 1e-8 apart": a + 1e-8 * other,
    }
    rows = [
        (f"1e6 a side, {name}", f"{timed(lambda b=b: wasserstein(a, b))[0]:.2g} s")
        for name, b in cases.items()
    ]
    rows.append(
        (
            "peak memory of the process",
            f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000:.0f} MB",
        )
    )

    import ot

    a, b = a[:4000], other[:4000]
    cost = np.abs(a[:, None] - b) ** 0.5

    def general() -> float:
        return ot.emd2([], [], cost, numItermax=10**9)

    if abs(general() - wasserstein(a, b)) > 1e-10:
        raise SystemExit("The two solvers disagree.")
    own, pot = typical_times([lambda: wasserstein(a, b), general], 3)
    rows.append(
        (
            "4,000 a side: stheta, POT, ratio",
            f"{1000 * own:.2g} ms, {pot:.2g} s, **{pot / own:.0f}**",
        )
    )
    print_table(["Transport on the line", ""], rows)


if __name__ == "__main__":
    main()
