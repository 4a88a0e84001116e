"""This module converts a study back to the keys of a study file."""

import json
from typing import Any

from stheta.ensemble.grid import PARAMETER_PREFIX
from stheta.schemes.built_in import theta
from stheta.schemes.exact import is_exact
from stheta.schemes.reading import scheme_as_study_value
from stheta.study.settings import Study


def describe_study(study: Study) -> dict[str, Any]:
    """Return the study's settings under the keys of a study file, with defaults filled in.

    `sweep`, `scheme`, `law` and `stationary` are left out where they have their default values.
    """
    model = {key: value for key, value in study.sde.to_dict().items() if value}
    settings: dict[str, Any] = {"model": model}
    if study.sweep:
        settings["sweep"] = {
            column.removeprefix(PARAMETER_PREFIX): values for column, values in study.sweep.items()
        }
    for axis in study.axes:
        settings[axis.name] = [axis.to_table_entry(value) for value in study.grid[axis.name]]

    # Tables hold schemes and starts as text, whereas a study file needs formulas and numbers.
    if "scheme" in settings:
        settings["scheme"] = [scheme_as_study_value(scheme) for scheme in study.grid["scheme"]]
    settings["x0"] = [list(x0) if study.sde.n > 1 else x0[0] for x0 in study.grid["x0"]]

    settings |= {
        "horizon": study.horizon,
        "paths": study.paths,
        "seed": study.seed,
        "save_at": list(study.times),
        "p": list(study.wasserstein_exponents),
        "reference": _describe_reference(study, has_schemes="scheme" in settings),
        "observables": {name: formula.text for name, formula in study.observables.items()},
        "chunk": study.chunk,
        "figures": {"times": list(study.density_times), "compare_at": study.compare_at},
    }
    if not study.computes_laws:
        settings["law"] = "none"
    if not study.is_long_run:
        settings["stationary"] = False
    return settings


def _describe_reference(study: Study, has_schemes: bool) -> Any:
    """Return the value of the key `reference`. The theta method is named only beside others."""
    scheme = study.reference_scheme
    if not study.reference_step:
        return "none"
    if is_exact(scheme):
        return json.loads(scheme.formulas_json)
    reference: dict[str, Any] = {"h": study.reference_step}
    if scheme.has_theta:
        reference["theta"] = study.reference_theta
    if has_schemes or scheme != theta.SCHEME:
        reference["scheme"] = scheme_as_study_value(scheme)
    return reference
