"""The documented differences from R that a script allows for.

A difference is never an excuse for a gap. The script puts the model to R in a form that the
difference cannot touch, and the numbers must then agree like any others.
"""

from typing import NamedTuple


class Difference(NamedTuple):
    """``case`` opens a row of differences in the manual. No ``quantities`` means all of them."""

    case: str
    remedy: str
    quantities: tuple[str, ...] = ()


BY_ROW = ("fitted values", "residuals")

UNSORTED = Difference(
    "Rows not sorted by cluster",
    "R starts a cluster wherever the id changes, so the script sorts the rows.",
)
GEE_OFFSET = Difference(
    "An offset in gee",
    "R leaves the offset out of the fitted values, so the script puts it in.",
    BY_ROW,
)
GEE_COUNTS = Difference(
    "cbind(s, f) in gee",
    "R takes a proportion from a count, so the script computes the residuals from proportions.",
    ("residuals",),
)
WEIGHTED_COUNTS = Difference(
    "cbind(s, f) with weights in geeglm",
    "R ignores the weights, so the script gives it proportions, with trials times weights.",
)
SINGLE_ROWS = Difference(
    "Clusters of one row in geeglm",
    "R's error of alpha depends on their place, so the script puts them first.",
    ("alpha std. errors",),
)
FROZEN_SCALE = Difference(
    "geeglm(scale_fix=True) with an offset",
    "R freezes a scale computed without the offset, so the script gives it the glm's.",
)
ZERO_WEIGHTS = Difference(
    "Rows of zero weight in glm",
    "R's Gaussian AIC is infinite, so the script computes it from the other rows.",
    ("AIC",),
)
LM_OFFSET = Difference(
    "lm with an offset",
    "R's R-squared counts the offset as explained, so the script takes it from the response.",
    ("R squared",),
)
RUNAWAY = Difference(
    "A glm iteration that runs away",
    "R's own iteration misses the estimate, so the script starts it at pygeesel's.",
)
NO_START = Difference(
    '"Please supply starting values"',
    "R finds no valid start, so the script starts it at pygeesel's estimate.",
)
DATE_TIMES = Difference(
    "Date-times as numbers", "R would count seconds, so the data file holds days."
)
TEXT_ORDER = Difference(
    "Order of text levels", "R's order depends on the locale, so the data file holds en_US's."
)
COLLINEAR = Difference(
    "Collinear columns or unused levels in a GEE",
    "R stops, so the script fits the columns that R's glm keeps.",
)
MISSING = Difference("Missing values in geeglm", "R stops, so the script drops those rows.")
BORROWED = Difference(
    "Quasi families, other links, the other package's structures",
    "R lacks the name, so the script spells out the same variance or correlation.",
)
MISSED_VISIT = Difference(
    "unstructured with a missed visit",
    "R can crash, so the script gives it a column of zcor for each pair of visits.",
)
ROUNDED_ZERO = Difference(
    "A coefficient that is zero but for rounding",
    "It holds up R's stopping rule, so the script allows R as many iterations as pygeesel took.",
)
TEXT_RESPONSE = Difference(
    "Text as a binomial response", "R stops, so the script gives it a factor."
)
GEESE_SCALE = Difference(
    "scale_fix=True with scale_value", "R's geese ignores the value, so the script gives it as gm."
)
GEESE_LAGS = Difference(
    "AR(1) without two rows one unit apart",
    "R cuts the fractions off waves, and its alpha cannot leave 0, so the script gives the times "
    "as corp and starts at pygeesel's estimate.",
)
GEESE_COUNTS = Difference(
    "cbind(successes, failures)",
    "R's geese stops, so the script gives it proportions, with trials as weights.",
)
FRACTIONS = Difference(
    "A negative binomial response between 0 and 1",
    "MASS takes it for 1 in one term of the deviance, so the script corrects that term.",
    ("deviance", "null deviance"),
)
