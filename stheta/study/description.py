"""A study, written out again."""

from typing import Any

from stheta.ensemble.grid import PARAMETER
from stheta.schemes.own import as_written
from stheta.study.settings import Study


def description(study: Study) -> dict[str, Any]:
    """The study's settings with every default filled in, under the keys of a study file."""
    grid = {axis.name: list(map(axis.column, study.grid[axis.name])) for axis in study.axes}
    reference: dict[str, Any] = {"h": study.reference_step, "theta": study.reference_theta}
    if "scheme" in grid:
        grid["scheme"] = list(map(as_written, study.grid["scheme"]))
        reference["scheme"] = study.reference_scheme.name
    sweep = {name.removeprefix(PARAMETER): each for name, each in study.sweep.items()}
    return {
        "model": {key: value for key, value in study.sde.to_dict().items() if value},
        **({"sweep": sweep} if sweep else {}),
        **grid,
        "x0": [list(x0) if study.sde.n > 1 else x0[0] for x0 in study.grid["x0"]],
        "horizon": study.horizon,
        "paths": study.paths,
        "seed": study.seed,
        "save_at": list(study.times),
        "p": list(study.powers),
        "reference": reference if study.reference_step else "none",
        "observables": {name: formula.text for name, formula in study.observables.items()},
        "chunk": study.chunk,
        "figures": {"times": list(study.density_times), "compare_at": study.compare_at},
        **({} if study.has_laws else {"law": "none"}),
    }
