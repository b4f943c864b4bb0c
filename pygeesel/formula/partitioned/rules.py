"""How each function of a formula depends on the rows. One that is not listed here is refused.

A rule names the parameters that may hold a value for each row, with "..." for the unnamed ones.
Any function may be applied to constants, and to summaries such as ``mean(x)``.
"""

from typing import NamedTuple


class Rule(NamedTuple):
    """``learner`` names what must first be learned from all rows. A ``summary`` is a constant."""

    rows: tuple[str, ...]
    learner: str | None = None
    summary: bool = False


def _each(names: str, rows: str, learner: str | None = None, summary: bool = False) -> dict:
    return dict.fromkeys(names.split(), Rule(tuple(rows.split()), learner, summary))


MAKES_TEXT = _each(
    "as.character toupper tolower trimws substr nchar startsWith endsWith format", "x"
) | (_each("substring", "text") | _each("paste paste0", "..."))

RULES: dict[str, Rule] = {
    **MAKES_TEXT,
    **_each("+ - * / ^ %% %/% == != < > <= >= & |", "e1 e2"),
    **_each("abs sign sqrt floor ceiling trunc round signif exp expm1 log2 log10 log1p", "x"),
    **_each("sin cos tan sinh cosh tanh asin acos atan asinh acosh atanh", "x"),
    **_each("gamma digamma lgamma factorial lfactorial", "x"),
    **_each("! I is.na is.finite is.infinite unclass as.vector drop unname", "x"),
    **_each("as.numeric as.double as.integer as.logical as.Date", "x"),
    **_each("%in% is.element match findInterval rowSums rowMeans [", "x"),
    **_each("log logb", "x base"),
    **_each("atan2 xor", "x y"),
    **_each("plogis pnorm", "q"),
    **_each("qlogis qnorm", "p"),
    **_each("pmin pmax cbind", "..."),
    **_each("offset", "object"),
    **_each("difftime", "time1 time2"),
    **_each("factor ordered as.factor as.ordered droplevels addNA relevel", "x", "distinct"),
    **_each("C", "object", "distinct"),
    **_each("interaction", "...", "distinct"),
    **_each("ifelse", "test yes no", "branches"),
    **_each("cut", "x", "cut"),
    **_each("scale", "x", "scale"),
    **_each("poly polym", "x ...", "poly"),
    **_each("bs ns mSpline", "x", "spline"),
    **_each("rcs", "...", "rcs"),
    **_each("levels nlevels unique any all", "x", "distinct", True),
    **_each("mean var sd median IQR mad quantile length", "x", "statistic", True),
    **_each("sum min max range", "...", "statistic", True),
    **_each("weighted.mean", "x w", "weighted", True),
}

_ORDER = "depends on the order of the rows"
REFUSED: dict[str, str] = {
    **dict.fromkeys(("cumsum", "rev", "sort", "seq_along", "rep", "c", "matrix"), _ORDER),
    **dict.fromkeys(("rank", "ave", "prod"), "needs all the rows at once"),
    **dict.fromkeys(("seq", "seq.int", "seq_len", "&&", "||"), "takes single values"),
    **dict.fromkeys(
        (f"contr.{name}" for name in ("treatment", "poly", "sum", "helmert", "SAS")),
        "takes levels, as in levels(x)",
    ),
    ":": "is not a product here (to cross factors, use interaction)",
}
"""Why the other functions cannot be applied to a column in parts."""
