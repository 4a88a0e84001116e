"""The table that sets schemes side by side: errors, their orders in h, and failed paths."""

import pandas as pd

from stheta.study.settings import Study
from stheta.verdicts.claim import Tables

TITLE = (
    "Each scheme's true W_p (law) and coupling distance, their orders in h, and its failed paths"
)
ESTIMATORS = ("law", "coupling")


def table(study: Study, tables: Tables) -> Tables:
    """Nothing unless the study names a scheme. An error is left out where it is unresolved."""
    if "failures" not in tables or "scheme" not in tables["failures"]:
        return {}
    keys = list(study.place(study.cells[0]))
    cells = tables["failures"].query("role == 'cell'")
    rows = cells[keys].assign(share_failed=1 - cells.ok.astype(float) / study.paths)
    rows = rows.merge(pd.DataFrame({"p": study.powers}), how="cross")
    for name in ESTIMATORS:
        for source, by, columns in (
            ("distances", keys, {"value": name}),
            ("rates", [key for key in keys if key != "h"], {"slope": f"{name}_order"}),
        ):
            found = tables.get(source)
            if found is not None and len(found := found[found.estimator == name]):
                found = found[found.resolved] if source == "distances" else found
                found = found[[*by, "p", *columns]].rename(columns=columns)
                rows = rows.merge(found, how="left", on=[*by, "p"])
    return {"schemes": rows[[*rows.columns.drop("share_failed"), "share_failed"]]}
