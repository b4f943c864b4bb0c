"""The cautions that only a GEE has."""

from pygeesel.inference.analysis import Caution
from pygeesel.inference.cautions import is_overfitted
from pygeesel.marginal.indefinite import Indefinite
from pygeesel.marginal.solver import GeeSolution


def own_cautions(solution: GeeSolution, type: str | None) -> list[Caution]:
    """Return those that apply under that type of covariance."""
    found = (
        _indefinite(solution),
        _anchored(solution),
        None if type == "fij" else overfitted(solution),
    )
    return list(filter(None, found))


def overfitted(solution: GeeSolution) -> Caution | None:
    """The sandwich takes the correlation as known, but a rich one adapts to the residuals."""
    if solution.estimator != "pseudolikelihood":
        return None
    count, clusters = solution.n_correlation_parameters, solution.problem.clusters.count
    if not is_overfitted(count, clusters):
        return None
    fact = f"{count} correlations were estimated from only {clusters} clusters"
    return Caution(
        f"{fact}. The coefficients are then noisy, and their standard errors, CR2's too, can "
        "be far too small. Use corstr='ar1' or 'exchangeable'; or vcov='fij', a jackknife "
        "that allows for the estimated correlation.",
        brief=f"{fact}, so the standard errors can be\n"
        "far too small. Use a simpler structure, or vcov='fij'.",
    )


def _indefinite(solution: GeeSolution) -> Caution | None:
    if not isinstance(solution.working, Indefinite):
        return None
    name = solution.structure.name
    text = (
        f"The {name} working correlation is not positive definite, and was kept as R keeps "
        "it. Some rows then count with a negative weight, so the estimates may be poor and "
        "the naive variances negative."
    )
    if name != "fixed":
        text += f" {solution.definite_way} avoids that."
    return Caution(text, brief="The working correlation is not positive definite.")


def _anchored(solution: GeeSolution) -> Caution | None:
    if not solution.is_anchored:
        return None
    remedy = "one uncorrelated cluster was added to it"
    if solution.structure.name == "exchangeable" and not solution.alpha.any():
        remedy = "the correlation was held at zero"
    fact = "The largest clusters are too few for the pseudo-likelihood to have a maximum,"
    return Caution(f"{fact}\nso {remedy}.", warns=False)
