"""Says why a law may not be the stationary one, and what to do."""

import math
from typing import Any

from stheta.measures.conservation import REMEDY
from stheta.measures.stationarity import UNSETTLED, Finding
from stheta.notation import exact


def unsettled_reason(rows: list[Any]) -> str:
    """From rows of the stationarity table; empty if all are stationary."""
    details = {row.finding: row.detail for row in rows if row.finding != Finding.STATIONARY}
    horizons = [row.suggested_horizon for row in rows if row.finding in UNSETTLED]
    if where := details.get(Finding.COLLAPSING):
        return (
            f"The law collapses, as at extinction: {where}. It has no stationary density; if that "
            "is not meant, check the strength of the noise and the calculus."
        )
    if names := details.get(Finding.LEAKING):
        return (
            f"The equation conserves a quadratic in {names}, and the steps do not, so their law is "
            f"not its law. {REMEDY.capitalize()}."
        )
    if Finding.TOO_FEW_PATHS in details:
        return "Too few paths to tell whether the law has settled. Use more."
    if any(map(math.isnan, horizons)):
        return "The law still depends on x0, with no sign of settling. Try a far longer horizon."
    if horizons:
        enough = exact(max(horizons))
        return f"The horizon is too short to forget x0. A horizon of {enough} should do."
    if names := details.get(Finding.UNCONFINED):
        return f"Nothing confines {names}, so only formulas periodic there have a stationary mean."
    if details:
        return "Only the horizon is saved, so stationarity cannot be tested. Save more times."
    return ""
