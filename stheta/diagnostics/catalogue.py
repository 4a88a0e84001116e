"""The catalogue gives each diagnostic code its severity and the template of its message."""

from collections.abc import Iterable
from enum import Enum, auto
from typing import Any, NamedTuple

from stheta.diagnostics.records import Code, Diagnostic


class Severity(Enum):
    """A severity says what a diagnostic implies for the result that it accompanies."""

    NOTE = auto()  # nothing is wrong
    WARNING = auto()  # the confidence interval may not hold, or is wider than the tolerance
    NOT_STATIONARY = auto()  # the result may depend on the start, but a longer run can help
    NO_MEAN = auto()  # no longer run and no smaller step would give a stationary mean


class Entry(NamedTuple):
    """An entry holds the severity and the message of one diagnostic code.

    The texts are templates for `str.format`. They can quote a diagnostic's `statistic` and
    `threshold`, and the keys of its `place` and of its further message values.
    """

    severity: Severity
    observation: str  # what was observed, and what that means
    remedy: str = ""  # what the user can do; a note has none
    # `stationary_mean` chooses its own step, horizon and paths, so its callers need other advice.
    stationary_mean_remedy: str | None = None


_MORE_SECONDS = "Increase `seconds`."
_SMALLER_STEPS = "Add smaller steps."

CATALOGUE = {
    Code.NOT_MIXED: Entry(
        Severity.NOT_STATIONARY,
        "The paths have not mixed by t = {horizon:.6g}: {relaxation}, and a run of this length can "
        "measure relaxation times up to {threshold:.2g}. The result may depend on x0.",
        "{longer}",
        _MORE_SECONDS,
    ),
    Code.SHORT_HORIZON: Entry(
        Severity.NOT_STATIONARY,
        "The horizon {statistic:.6g} is too short: the transient from x0 takes until "
        "t = {threshold:.3g} to fall well below the Monte Carlo error. The result may depend on "
        "x0.",
        "{longer}",
        _MORE_SECONDS,
    ),
    Code.STARTS_DISAGREE: Entry(
        Severity.NOT_STATIONARY,
        "The result still depends on the start: at the horizon, the {moment} of {state} is "
        "{statistic:.3g} standard errors away from its value for x0 = {other}.",
        "{longer}",
    ),
    Code.MISSED_WELL: Entry(
        Severity.NOT_STATIONARY,
        "The paths miss a metastable well near {near}: {statistic:.0%} of the test paths started "
        "there had not left by t = {horizon:.6g}. The well's stationary probability is unknown, "
        "and the means leave it out.",
        "Add a start there, and lengthen the horizon until the starts agree.",
        _MORE_SECONDS,
    ),
    Code.SEPARATE_WELLS: Entry(
        Severity.NOT_STATIONARY,
        "The paths lie in separate metastable wells, near {near}, and {statistic:.0%} of them "
        "changed wells in the later half of the run. That is too few to estimate the wells' "
        "stationary probabilities.",
        "If crossings are too rare for any run, take the mean in each well, with a reflecting "
        "wall in `domain` between them.",
    ),
    Code.TOO_FEW_PATHS: Entry(
        Severity.WARNING,
        "Only {statistic:.0f} paths reach the horizon, and testing for stationarity takes "
        "{threshold:.0f}.",
        "Use more paths.",
    ),
    Code.TOO_FEW_TIMES: Entry(
        Severity.WARNING,
        "No time between the start and the horizon is saved, so stationarity cannot be tested.",
        "Save more times with `save_at`.",
    ),
    Code.COLLAPSE: Entry(
        Severity.NO_MEAN,
        "The law collapses to a point, as at extinction: {where}. It has no stationary density, "
        "and a mean tends to the observable's value there.",
        "If that is not intended, check the strength of the noise and the `calculus`.",
    ),
    Code.UNCONFINED: Entry(
        Severity.NO_MEAN,
        "Nothing confines {state}: in that direction the coefficients are periodic or constant, "
        "so the law spreads without bound.",
        "For a stationary mean, use an observable that is periodic or constant in that direction."
        "{advice}",
    ),
    Code.NOT_CONSERVED: Entry(
        Severity.NO_MEAN,
        "The equation conserves a quadratic in {state}, but the scheme does not preserve this "
        "quadratic invariant, so the two have different invariant laws.",
        "Use coordinates on the quadratic's level set, or add a drift that vanishes on that set "
        "and leads back to it, such as (1 - |x|^2) x for the unit sphere.",
    ),
    Code.BLOW_UP: Entry(
        Severity.NO_MEAN,
        "The paths grow without bound, even at h = {step}, so there is no invariant law.",
        "Check that the drift points inwards far from the origin.{advice}",
    ),
    Code.CLOCK: Entry(
        Severity.NO_MEAN,
        "The state {state} is a clock: it has no noise, and repeats with a period of "
        "{statistic:.6g} in time. So the law is periodic in time and never stationary, and the "
        "saved times may all fall on one phase.",
        "For the mean over a cycle, use `simulate` with `save_at` spread evenly over one late "
        "cycle, and average over those times.",
    ),
    Code.UNDEFINED_OBSERVABLE: Entry(
        Severity.NO_MEAN,
        "The observable has no finite value at {statistic:,.0f} of the sampled states, so its mean "
        "is undefined.",
        "Extend its formula to all states, for example with abs or max.",
    ),
    Code.DIVERGENT_MEAN: Entry(
        Severity.NO_MEAN,
        "The quadrature of the observable against the stationary density does not converge, so "
        "the mean may not exist, although every finite run gives a number.",
        "Use a bounded observable.",
    ),
    Code.VARIANCE_OVERFLOW: Entry(
        Severity.NO_MEAN,
        "The observable reaches {statistic:.1e}, so its variance overflows double precision.",
        "Rescale its formula.",
    ),
    Code.HEAVY_TAILS: Entry(
        Severity.WARNING,
        "The observable's tail index is about {statistic:.1f}, under {threshold:g}. With such "
        "heavy tails the variance may be infinite, and the confidence interval may not hold.",
        "Use a bounded observable.",
    ),
    Code.RARE_EVENT: Entry(
        Severity.WARNING,
        "The observable varies only through rare events, and about {statistic:.0f} were "
        "sampled. A reliable confidence interval needs {threshold:.0f} or more.",
        "Use more paths or a longer horizon.",
        "Decrease `tolerance`, to well below the event's probability.",
    ),
    Code.FAILED_PATHS: Entry(
        Severity.WARNING,
        "{statistic:,.0f} of the paths failed{causes}. The survivors alone give biased results.",
        "{advice}",
    ),
    Code.OVERSHOOT: Entry(
        Severity.WARNING,
        "At {statistic:,.0f} sampled states the steps overshoot to where the observable has no "
        "finite value. That happens less often at smaller step sizes.",
        "Use smaller steps, or extend the observable's formula with abs or max.",
        "Extend the observable's formula with abs or max.",
    ),
    Code.INCONSISTENT_SCHEME: Entry(
        Severity.NO_MEAN,
        "The scheme {scheme} does not tend to the equation as h goes to 0: {cause}. Its errors "
        "will not vanish.",
        "Check its formulas against the model's Itô form. Lines that tend to the Stratonovich "
        "solution, as Heun's do, need `calculus: stratonovich`.",
    ),
    Code.UNSTABLE_METHOD: Entry(
        Severity.NO_MEAN,
        "The method is unstable in mean square at {where}, where the equation is stable: each "
        "step multiplies the mean square distance from there by {statistic:.3g}. That is a growth "
        "rate of {growth_rate:.3g}, and the equation's is {equation_rate:.3g}.",
        "Use a smaller h, or theta of at least 0.5.",
    ),
    Code.INELASTIC_WALL: Entry(
        Severity.WARNING,
        "The reflecting wall of {state} does not reverse the velocity {velocity}, so a particle "
        "that hits the wall stays there until its velocity changes sign by itself.",
        "To make it bounce, add `velocity: {velocity}` beside `reflect` in the domain of {state}.",
    ),
    Code.SEVERAL_ROOTS: Entry(
        Severity.WARNING,
        "At {method} the implicit equation can have several roots near {near}, where theta h times "
        "the drift's slope is {statistic:.3g}, which is not below 1. The solver takes the root "
        "that Newton's method reaches from the previous state.",
        "Keep h below {largest_step:.3g}.{advice}",
    ),
    Code.FRACTIONAL_POWERS: Entry(
        Severity.WARNING,
        "The scheme's bias has fractional powers of h, so Richardson extrapolation does not apply.",
        "Take the equation's mean from another scheme.",
    ),
    Code.COARSE_STEPS: Entry(
        Severity.WARNING,
        "The steps are too coarse for Richardson extrapolation: {measure} is {statistic:.2g}, and "
        "should be under {threshold:g}.",
        _SMALLER_STEPS,
        _MORE_SECONDS,
    ),
    Code.LOW_ORDER: Entry(
        Severity.WARNING,
        "The observed order in h is about {statistic:.1f}, and Richardson extrapolation assumes a "
        "weak order of 1, so the remaining bias is uncertain.",
        _SMALLER_STEPS,
        _MORE_SECONDS,
    ),
    Code.LAW_NOT_CONVERGED: Entry(
        Severity.WARNING,
        "Between the two finest steps, the {moment} of {state} changes by {statistic:.2g} {unit}, "
        "so the law has not converged in h, even if this mean seems to have.",
        _SMALLER_STEPS + "{advice}",
        _MORE_SECONDS,
    ),
    Code.QUADRATURE_DISAGREES: Entry(
        Severity.WARNING,
        "Quadrature of the stationary density gives {exact:.10g}, which is {statistic:.2g} from "
        "the sampled mean and far outside its confidence interval.",
        "Lengthen the horizon, or add smaller steps.",
        "Take the value from quadrature, or increase `seconds`.",
    ),
    Code.REFERENCE_DISAGREES: Entry(
        Severity.WARNING,
        "The reference gives the mean {interval} at h = {step}, which is {statistic:.2g} from the "
        "value extrapolated to that step. So the extrapolation to h = 0 is unreliable.",
        _SMALLER_STEPS,
    ),
    Code.METHODS_DISAGREE: Entry(
        Severity.WARNING,
        "All methods must give the same mean at h = 0, but {other} gives {interval}, which differs "
        "from this mean by {statistic:.2g}. So at least one extrapolation is unreliable.",
        _SMALLER_STEPS,
    ),
    Code.OUT_OF_TIME: Entry(
        Severity.WARNING,
        "The time ran out when the confidence interval had a half-width of {statistic:.2g}, for a "
        "tolerance of {threshold:.2g}. Finishing would take about {duration} more.",
        _MORE_SECONDS,
    ),
    Code.SLOW_CROSSINGS: Entry(
        Severity.WARNING,
        "The paths cross slowly between metastable wells near {near}: their relaxation time is "
        "{statistic:.2g}, which is over {steps:.0f} steps.",
        "Increase `seconds` or `tolerance`.",
    ),
    Code.BELOW_ROUNDING: Entry(
        Severity.WARNING,
        "The tolerance {threshold:.2g} is below the rounding error of this mean, {statistic:.2g}.",
        "Increase `tolerance`.",
    ),
    Code.CHECK_OUT_OF_TIME: Entry(
        Severity.WARNING,
        "The check of the assumptions ran out of time, so it may have proved less than it could.",
        "Run the study again, which gives the check five times as long, or choose the time with "
        "`stheta check --seconds`.",
    ),
    Code.OUTSIDE_THEORY: Entry(Severity.NOTE, "{subject} is outside the theory: {reason}.{more}"),
    Code.LEFT_DOMAIN: Entry(
        Severity.NOTE, "{share} of a cell's steps left the domain; see boundary.csv."
    ),
    Code.LAW_REFUSED: Entry(
        Severity.NOTE,
        "The true W_p could not be computed in {statistic:.0f} of {cells} cells; in the first, "
        "{reason}.",
    ),
    Code.FREE_STATE: Entry(
        Severity.NOTE,
        "Nothing confines {state}, so only observables that are periodic or constant in that "
        "direction have a stationary mean.",
    ),
}


def severity(diagnostic: Diagnostic) -> Severity:
    """Return the severity that the catalogue gives the diagnostic's code."""
    return CATALOGUE[diagnostic.code].severity


def has_severity(diagnostics: Iterable[Diagnostic], *severities: Severity) -> bool:
    """Return whether any of the diagnostics has one of these severities."""
    return any(severity(diagnostic) in severities for diagnostic in diagnostics)


def message(diagnostic: Diagnostic, *, for_stationary_mean: bool = False) -> str:
    """Return the diagnostic's message for the user: what was observed, and then the remedy.

    `for_stationary_mean` selects the remedy for a caller of `stationary_mean`, who does not choose
    the step size, the horizon or the number of paths. If the diagnostic has a message value named
    `prefix`, which says what cells it concerns, that text goes first.
    """
    entry = CATALOGUE[diagnostic.code]
    remedy = entry.remedy
    if for_stationary_mean and entry.stationary_mean_remedy:
        remedy = entry.stationary_mean_remedy
    values = {
        "advice": "",
        "statistic": diagnostic.statistic,
        "threshold": diagnostic.threshold,
        **diagnostic.place,
        **diagnostic.message_values,
    }
    parts = (values.get("prefix"), entry.observation.format(**values), remedy.format(**values))
    return " ".join(part.strip() for part in parts if part)


def messages(diagnostics: Iterable[Diagnostic], *, for_stationary_mean: bool = False) -> str:
    """Return the diagnostics' messages as one text, for a table's `warning` column."""
    return " ".join(
        message(diagnostic, for_stationary_mean=for_stationary_mean) for diagnostic in diagnostics
    )


def public_record(diagnostic: Diagnostic, *, for_stationary_mean: bool = False) -> dict[str, Any]:
    """Return the diagnostic as users get it: its code, statistic, threshold, place and message."""
    record = diagnostic.to_dict()
    del record["words"]
    record["message"] = message(diagnostic, for_stationary_mean=for_stationary_mean)
    return record
