"""Seeded random formulas over the sample data, valid in R."""

NUMERIC = ("x", "z", "w", "cnt", "xna", "dose", "visit", "`body mass`", "größe", "yna")
LOGICAL = ("a", "b", "lna", "TRUE", "NA")
VARIABLES = (
    *("x", "z", "w", "xna", "`body mass`", "log(w)", "I(x^2)", "poly(z, 2)", "ns(w, 2)"),
    *("g", "trt", "stage", "a", "lna", "gna", "class", "site", "factor(visit)", "(z > 0)"),
)
NUMBERS = ("0", "1", "2", "3L", ".5", "0.10", "1e3", "1e5", "1e-4", "123456.789", "0x10", "2.")


def model(rng, depth=3, pool=None):
    """A right-hand side made of R's model operators."""
    pool = pool or rng.sample(VARIABLES, 4)
    if depth == 0 or rng.random() < 0.1:
        return rng.choice(("0", "1")) if rng.random() < 0.08 else rng.choice(pool)
    left, right = model(rng, depth - 1, pool), model(rng, depth - 1, pool)
    if rng.random() < 0.1:
        return f"({left} + {right})^{rng.choice('234')}"
    operator = rng.choice(("+", "+", "+", "+", "-", "*", "*", ":", ":", "/", "%in%"))
    text = f"{'-' * (rng.random() < 0.03)}{left} {operator} {right}"
    return f"({text})" if rng.random() < 0.5 else text


def number(rng, depth=3):
    """An arithmetic expression, bracketed only here and there so that precedence matters."""
    if depth == 0:
        return rng.choice(NUMERIC if rng.random() < 0.7 else NUMBERS)
    a, b = number(rng, depth - 1), number(rng, rng.randrange(depth))
    space = rng.choice(("", " ", "  "))
    return rng.choice(
        (
            *(f"{a}{space}{operator}{space}{b}" for operator in "+-*/"),
            *(f"({a})", f"-{a}", f"{a}^2", f"w**-{rng.choice('12')}", f"({a}) * ({b})"),
            *(f"cnt%%3 + {a}", f"{a} - visit %/% 5", f"abs({a})", f"sqrt({a})"),
            *(f"pmax({a},{b})", f"pmin({a}, {b}, na.rm=T)", f"mean({a}, na.rm = TRUE)"),
            *(f"ifelse({condition(rng, depth - 1)}, {a}, {b})", f"({condition(rng, depth - 1)})"),
        )
    ).replace("ifelse(", "ifelse(a | ", 1)


def condition(rng, depth=2):
    """A logical expression."""
    if depth == 0:
        return rng.choice((*LOGICAL, "g == 'a'", 'gna != "u"', "stage >= 'II'", "visit %in% 1:2"))
    a, b = condition(rng, depth - 1), condition(rng, rng.randrange(depth))
    compared = f"{rng.choice(NUMERIC)} {rng.choice(('<', '<=', '>', '>=', '==', '!='))} "
    return rng.choice(
        (
            *(f"{a} & {b}", f"{a}|{b}", f"!{a}", f"({a})", f"xor({a}, {b})", f"is.na({a})"),
            compared + rng.choice(NUMERIC + NUMBERS),
        )
    )
