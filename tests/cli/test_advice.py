"""Advice on the command line names options, in printouts as in warnings and errors."""

import pytest

import pygeesel as pg

FEW = "trial.csv 'y ~ lbase' --subset 'subject < 12'"


@pytest.mark.parametrize(
    ("line", "code", "advice"),
    [
        (f"gee {FEW} --id subject", 0, "use --vcov CR2, or --vcov mancl-derouen."),
        (f"select {FEW} --id subject", 0, "use --vcov CR2, or --vcov mancl-derouen."),
        (f"glm {FEW} --cluster subject", 0, "use --vcov CR2 --cluster COLUMN."),
        (f"glm {FEW} --family logistic", 3, "Use --family binomial."),
        (f"glm {FEW} --family probit", 3, "Use --family 'binomial(link=probit)'."),
        ("glm trial.csv 'y ~ (1 | subject)'", 3, "--id to gee or geeglm"),
        ("spatial survey.csv 'cbind(cases, 10 - cases) ~ 1' --se none --confint", 3, "--se auto"),
        ("study selection --set family=binomial --set dispersion=2", 3, "--set dispersion=1"),
    ],
)
def test_advice_names_an_option(run, survey, line, code, advice):
    assert advice in run(line, code).output


def test_python_keeps_its_own_advice_after_a_command(run, epilepsy):
    run(f"gee {FEW} --id subject")
    fit = pg.gee("y ~ lbase", "subject", epilepsy, subset="subject < 12")
    assert "summary(vcov='CR2')" in str(fit.summary())
