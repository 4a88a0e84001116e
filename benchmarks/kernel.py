"""stheta's `simulate` beside its peers, on one core, with every result checked."""

import os
import tempfile
from importlib.util import find_spec
from typing import Any

from benchmarks.common import hardware, print_table, timed, typical_times, use_cores


def check(load: Any, final: Any, theta: float, h: float, name: str) -> None:
    """Under the method's stationary law 2⟨x, b⟩ + |g|² - (2θ - 1)h |b|² has mean 0."""
    b, g = load.sde.drift_at(final), load.sde.diffusion_at(final)
    terms = 2 * (final * b).sum(1) + (g * g).sum((1, 2)) - (2 * theta - 1) * h * (b * b).sum(1)
    samples = [terms] + ([final[:, 0] - load.mean] if load.mean and theta else [])
    for sample in samples:
        if not abs(sample.mean()) < 4.5 * sample.std() / len(sample) ** 0.5:
            raise SystemExit(f"{name} is wrong on {load.name}: off by {sample.mean():.3g}")


def compare(load: Any) -> dict[str, tuple[float, float]]:
    """By contender: nanoseconds for a path-step, and the seconds that compiling added."""
    import stheta
    from benchmarks import peers

    def own(sde: Any, theta: float) -> Any:
        def build(_: Any, paths: int) -> Any:
            settings = (peers.X0, theta, peers.H, peers.STEPS * peers.H, paths)
            return lambda: (
                stheta.simulate(sde, *settings, save_at=[])
                .state[:, -1]
                .compute(scheduler="synchronous")
                .values
            )

        return build

    n = load.sde.n
    # Each peer runs at whichever ensemble size suits its caches best.
    sizes = [2048 // n, max(1024, 8192 // n)]
    large = [65536 // n]
    contenders = {  # the builder, its theta, and its ensemble sizes
        "stheta": (own(load.sde, peers.THETA), peers.THETA, large),
        "NumPy": (peers.numpy_theta, peers.THETA, sizes),
        "Numba, blocked": (peers.numba_theta, peers.THETA, [8192 // n]),
        "JAX": (peers.jax_theta, peers.THETA, sizes),
        "diffrax, explicit": (peers.diffrax_euler, 0, [8192 // n]),
        "stheta, explicit": (own(load.sde, 0), 0, large),
        "stheta, noise only": (own(stheta.SDE(load.sde.state, [0] * n, [1] * n), 0), None, large),
    }
    if not find_spec("diffrax"):
        del contenders["JAX"], contenders["diffrax, explicit"]
    runs = []
    for name, (build, theta, ensembles) in contenders.items():
        for paths in ensembles:
            first, final = timed(run := build(load, paths))
            if theta is not None:
                check(load, final, theta, peers.H, name)
            runs.append((name, paths, run, first))
    results: dict[str, tuple[float, float]] = {}
    for (name, paths, _, first), best in zip(
        runs, typical_times([r[2] for r in runs], 5), strict=True
    ):
        found = (1e9 * best / (paths * peers.STEPS), max(0.0, first - best))
        results[name] = min(results.get(name, found), found)
    return results


def implicit_over_explicit() -> str:
    """On Hodgkin-Huxley, whose rates have a removable 0/0 that every spike crosses."""
    import stheta
    from benchmarks.workloads import hodgkin_huxley

    sde, paths, steps = hodgkin_huxley(), 4096, 5000

    def run(theta: float) -> None:
        paths_of = stheta.simulate(sde, [-65, 0.05, 0.6, 0.32], theta, 0.01, steps / 100, paths)
        if paths_of.status.compute(scheduler="synchronous").any():
            raise SystemExit("Paths of Hodgkin-Huxley failed.")

    explicit, implicit = typical_times([lambda: run(0), lambda: run(1)], 7)
    each = [f"{1e9 * seconds / (paths * steps):.3g} ns" for seconds in (implicit, explicit)]
    return f"Hodgkin-Huxley, implicit and explicit: {', '.join(each)}; {implicit / explicit:.1f}×."


def main() -> None:
    use_cores(1)
    with tempfile.TemporaryDirectory() as empty_cache:
        os.environ["NUMBA_CACHE_DIR"] = empty_cache
        import stheta
        from benchmarks.workloads import workloads

        simulate, decay = stheta.simulate, stheta.SDE("x", "-x", 0)
        once, _ = timed(lambda: simulate(decay, 1, 1, 1, 1, 1).compute())
        results = {load.name: compare(load) for load in workloads()}
        neuron = implicit_over_explicit()
    print(f"{hardware()}. Nanoseconds for a path-step (seconds to compile).")
    print(f"stheta's driver, compiled once for all equations: {once:.1f} s.\n")
    names = list(next(iter(results.values())))
    rows = [
        [name, *(f"{r[name][0]:.3g} ({r[name][1]:.1f})" for r in results.values())]
        for name in names
    ]
    peers = [name for name in names if not name.startswith("stheta")]
    for label, among in (
        ("NumPy", ["NumPy"]),
        ("blocked Numba", ["Numba, blocked"]),
        ("fastest peer", peers),
    ):
        ratios = [min(r[name][0] for name in among) / r["stheta"][0] for r in results.values()]
        rows.append([f"**{label} / stheta**", *(f"**{ratio:.1f}**" for ratio in ratios)])
    print_table(["", *results], rows)
    print(neuron)


if __name__ == "__main__":
    main()
