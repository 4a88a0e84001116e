"""Decides whether a store that other code began holds the numbers that this code would compute.

A few of its paths are computed again, failed ones among them. A correction that only rare paths
meet could slip past that, so each has a revision number and a rule for the stores that it touches.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
import sympy

from stheta.ensemble import receipts
from stheta.ensemble.settings import Ensemble
from stheta.model.stable import poles
from stheta.solver.constants import BLOCK, TOLERANCE

_FAILED_PATHS = 4
_MAX_STEPS = 2_000_000  # for a probe, which then takes a second at most on a small equation
_NUDGE = 100 * TOLERANCE  # of the start, to see how far the equation magnifies such differences
_AGREEMENT = 1000 * TOLERANCE  # the errors of many steps add up


def as_stored(store: Path, ensemble: Ensemble) -> Ensemble | None:
    """The ensemble with the solver that began this store; None if that has other settings."""
    key, solver = receipts.origin(store)
    return begun if (begun := replace(ensemble, solver=solver)).key() == key else None


def why_obsolete(store: Path, ensemble: Ensemble) -> str | None:
    from stheta.ensemble.store import read_chunk
    from stheta.solver.kernel import integrate

    if correction := _correction(ensemble):
        return f"the solver has been corrected {correction}"
    steps = ensemble.save_steps
    steps = steps[: max(2, int(np.searchsorted(steps, _MAX_STEPS, side="right")))]

    def differs(paths: range, stored: np.ndarray) -> bool:
        x0 = np.array(ensemble.cell.x0)
        own, nudged = (
            integrate(ensemble.cell, tuple(x), steps, paths, ensemble.seed, ensemble.summands).state
            for x in (x0, x0 + _NUDGE * (1 + np.abs(x0)))
        )
        return not _agree(stored[:, : len(steps)], own, nudged)

    failed = probed = 0
    for index in range(ensemble.chunks):
        if receipts.fault(store, index, ensemble.key()):
            continue
        paths, status = ensemble.paths_of(index), read_chunk(store, "status", index)
        chosen = [slice(k, k + 1) for k in np.flatnonzero(status)[: _FAILED_PATHS - failed]]
        failed += len(chosen)
        if chosen := chosen if probed else [slice(BLOCK), *chosen]:
            states, probed = read_chunk(store, "state", index), probed + 1
            if any(differs(paths[each], states[each]) for each in chosen):
                return "the solver has changed, and now gives other paths"
    return None


@np.errstate(all="ignore")
def _agree(stored: np.ndarray, own: np.ndarray, nudged: np.ndarray) -> bool:
    """To the solver's tolerance, or to what chaos makes of that; all are (path, time, state)."""
    size = np.fmax(np.abs(own), np.nan_to_num(np.fmin.reduce(np.abs(own).max(axis=1))))
    magnified = np.fmax.reduce(np.abs(nudged - own), axis=(0, 2), initial=0, keepdims=True)
    close = np.abs(stored - own) <= _AGREEMENT * size + 10 * magnified
    return bool((close | (np.isnan(stored) & np.isnan(own))).all())


def _correction(ensemble: Ensemble) -> str | None:
    """Where this ensemble meets a correction made since its store's revision."""
    revision, _, rest = ensemble.solver.partition(":")
    cell = ensemble.cell
    if (int(revision) if rest else 1) < 2 and cell.constants[0]:
        for b in cell.step.implicit:
            bases = {power.base for power in b.atoms(sympy.Pow) if power.exp.is_negative}
            if {base for base in bases if not (base.is_number or base.is_positive)} - {*poles(b)}:
                return "at a 0/0 in the drift, where it could accept a point that is no root"
    return None
