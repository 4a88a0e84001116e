"""This module reads a study's `reference`: a scheme at a fine step, or an exact solution."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from stheta.ensemble import settings, times
from stheta.ensemble.grid import Point
from stheta.errors import InputError, errors_at
from stheta.model import values
from stheta.model.sde import SDE
from stheta.notation import format_exact, round_to_15_digits
from stheta.schemes.built_in import milstein
from stheta.schemes.built_in import theta as theta_method
from stheta.schemes.exact import ExactSolution, read_exact_solution
from stheta.schemes.method import Scheme, built_in_schemes
from stheta.schemes.reading import read_scheme
from stheta.study.sections import WORDS_FOR_OFF, read_section

_MIN_STEPS_FOR_REFERENCE = 3  # a study with fewer step sizes gets a reference only on request
_REFERENCE_REFINEMENT = 16  # the default reference step is the smallest h over this


class ReferenceSettings(NamedTuple):
    """These settings define the ensembles that a study's cells are compared with."""

    step: float | None  # None if the study has no reference
    theta: float | None  # None if the scheme has none
    scheme: Scheme


def read_reference(
    value: Any, sde: SDE, grid: dict[str, tuple[Any, ...]], horizon: float
) -> ReferenceSettings:
    """Return the step size, theta and scheme of the reference, from its study key.

    `grid` has the study's schemes, starts and falling step sizes. An exact solution has a step too,
    which divides all the study's, and at which its Brownian motion is sampled.
    """
    steps = list(grid["h"])
    is_switched_off = isinstance(value, str) and value.lower() in WORDS_FOR_OFF
    if is_switched_off or (value is None and len(steps) < _MIN_STEPS_FOR_REFERENCE):
        return ReferenceSettings(step=None, theta=1.0, scheme=theta_method.SCHEME)
    if isinstance(value, str):
        value = {"h": value}
    keys = read_section(value, required=(), optional=("h", "theta", "scheme", "exact"))
    if "exact" in keys:
        scheme = _read_exact(keys, sde, grid["x0"], horizon)
        reference = ReferenceSettings(times.common_divisor(steps), theta=None, scheme=scheme)
    else:
        reference = _read_fine_step(keys, sde, grid)
    assert reference.step is not None
    if horizon / reference.step > times.MAX_STEPS:
        times.require_on_grid(horizon, [reference.step])  # raises the error for too many steps
    _require_multiples_of_reference_step(steps, reference.step)
    return reference


def _read_exact(keys: dict[str, Any], sde: SDE, starts: Sequence[Point], horizon: float) -> Scheme:
    """Return the exact solution under the reference's keys, after checking it from each start."""
    if others := [key for key in keys if key != "exact"]:
        raise InputError(f"an exact solution has no {others[0]}. Remove one of the two keys.")
    with errors_at("exact"):
        scheme = read_exact_solution(keys["exact"], sde)
        assert isinstance(scheme.step, ExactSolution)
        for x0 in starts:
            scheme.step.require_solves(sde, x0, horizon)
    return scheme


def _read_fine_step(
    keys: dict[str, Any], sde: SDE, grid: dict[str, tuple[Any, ...]]
) -> ReferenceSettings:
    """Return the settings of a reference that is simulated.

    If the study has Milstein's scheme, that is the default, since the theta method's own error
    would hide Milstein's higher strong order. A scheme of the study's own goes by its name.
    """
    default = milstein.SCHEME if milstein.SCHEME in grid["scheme"] else theta_method.SCHEME
    given = keys.get("scheme", default.name)
    with errors_at("scheme"):
        own_schemes = {scheme.name: scheme for scheme in grid["scheme"]}
        if isinstance(given, str):
            given = values.read_choice(given, built_in_schemes() | own_schemes)
        is_own = isinstance(given, str) and given in own_schemes
        scheme = own_schemes[given] if is_own else read_scheme(given, sde)
    with errors_at("theta"):
        if "theta" in keys and not scheme.has_theta:
            raise InputError(f"the scheme '{scheme.name}' has no theta. Remove this key.")
        theta = settings.read_theta(keys.get("theta", 1)) if scheme.has_theta else None
    with errors_at("h"):
        step = settings.read_step(keys.get("h", grid["h"][-1] / _REFERENCE_REFINEMENT))
    return ReferenceSettings(step=step, theta=theta, scheme=scheme)


def _require_multiples_of_reference_step(steps: list[float], reference_step: float) -> None:
    """Raise an InputError, with values that fit, unless the reference step divides every h."""
    for h in steps:
        if not times.is_multiple(h, reference_step):
            divisor = times.common_divisor(steps)
            subdivisions = max(1, int(divisor / reference_step))
            coarser = format_exact(round_to_15_digits(divisor / subdivisions))
            finer = format_exact(round_to_15_digits(divisor / (subdivisions + 1)))
            raise InputError(
                f"h = {format_exact(h)} is not a whole multiple of the reference step "
                f"{format_exact(reference_step)}, so the two cannot share a Brownian path. "
                f"Set the reference's h to {coarser} or {finer}."
            )
