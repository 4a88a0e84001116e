"""This module prepares a study's observables for the analyses that average them."""

from stheta.means.observable import Observable
from stheta.study.settings import Study


def observables_of(study: Study) -> list[Observable]:
    """Return the study's observables, in the order of their names in the study."""
    return [Observable.of(name, study.sde, each.text) for name, each in study.observables.items()]
