"""The manual's three R scripts and their ports print the same lines and give the same numbers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.manual import DOCS, blocks
from tests.porting.printouts import without_call

PAGE = DOCS / "ported-scripts.md"


def scripts(language, *names):
    return dict(zip(names, (source for _, source, _ in blocks(PAGE, language)), strict=True))


R_SCRIPTS = scripts("r", "epilepsy", "dropout", "overdispersion")
PORTS = scripts("python", "epilepsy", "dropout_data", "dropout", "overdispersion")
RESULTS = {
    "epilepsy": ["ratios", "information", "expected"],
    "dropout": ["jackknife", "probit", "intervals", "pearson"],
    "overdispersion": ["dispersion", "profile", "clustered", "influence", "errors", "aic"],
}


def run(name):
    variables = {}
    exec(compile(PORTS[name], f"{PAGE.name}, {name}", "exec"), variables)  # noqa: S102
    return variables


@pytest.fixture
def run_port(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    run("dropout_data")
    return lambda name: (run(name), capsys.readouterr().out)


@pytest.mark.parametrize("name", RESULTS)
def test_a_port_runs_without_r(run_port, name):
    results, printed = run_port(name)
    assert "Coefficients:" in printed
    assert all(np.isfinite(np.asarray(results[key], dtype=float)).all() for key in RESULTS[name])


@pytest.mark.parametrize("name", RESULTS)
def test_a_port_equals_its_r_script(r, run_port, name):
    results, printed = run_port(name)
    # R's gee prints its starting values, and geepack's summary leaves digits at 4.
    theirs = r.lines(
        """gee <- function(...) {
            call <- `[[<-`(sys.call(), 1, gee::gee); where <- parent.frame()
            capture.output(fit <- eval(call, where)); fit
        }
        print <- function(x) { options(digits = 7); base::print(x); options(digits = 7) }
        source(textConnection(script), local = TRUE)""",
        script=R_SCRIPTS[name],
    )
    assert without_call(printed.split("\n")) == without_call(theirs)
    for key in RESULTS[name]:
        # geepack takes p-values from 1, so it reports those under 1e-16 as 0.
        expected = r(f"c(t(as.matrix({key})))")
        assert_allclose(np.ravel(results[key]), expected, rtol=1e-6, atol=2e-16, err_msg=key)
