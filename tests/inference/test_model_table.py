import re
import zipfile
from html import unescape
from xml.etree import ElementTree

import docx
import maketables
import numpy as np
import pytest

import pygeesel as pg

LEVEL = r"z\input{a}<b>&50%_#$^^5c"


@pytest.fixture
def fits(epilepsy):
    glm = pg.glm("y ~ lbase + trt + I(2 * lbase)", "quasipoisson", epilepsy)
    return glm, pg.geeglm("y ~ lbase", "poisson", epilepsy, "subject", corstr="ar1")


@pytest.fixture
def awkward(epilepsy):
    arm = np.where(epilepsy.trt == "placebo", "a", LEVEL)
    data = epilepsy.assign(arm=arm, n_fits=epilepsy.y, log_age=epilepsy.lage)
    return pg.glm("n_fits ~ arm + I(log_age^2) + cut(age, c(0, 30, 99))", "poisson", data)


def test_maketables_reads_every_kind_of_fit_directly(fits):
    table = maketables.ETable(list(fits), coef_fmt="b:.4f (se:.4f) p:.3f").df.droplevel(0)
    for place, fit in enumerate(fits):
        for row in fit.tidy().dropna().to_dict("records"):
            cell = f"{row['estimate']:.4f} ({row['std.error']:.4f}) {row['p.value']:.3f}"
            assert table.loc[row["term"]].iloc[place] == cell
    assert table.loc["Observations"].tolist() == ["236", "236"]
    assert table.loc["Working correlation"].tolist() == ["-", "ar1"]
    assert "I(2 * lbase)" not in table.index


def test_names_given_to_maketables_directly_are_inert(awkward):
    table = maketables.ETable([awkward], cat_template="")
    text = " ".join([*table.df.index.get_level_values(-1), table.df.columns[0][0]])
    assert not set(text) & set("\\{}$&%#_^")
    assert "<b>" not in table.make(type="gt").as_raw_html()


def test_names_survive_exactly_in_html_and_word(awkward, tmp_path):
    table = pg.model_table(awkward, caption="<i>A</i>")
    table.save(tmp_path / "t.html")
    table.save(tmp_path / "t.docx")
    page = (tmp_path / "t.html").read_text(encoding="utf-8")
    cells = [row.cells[0].text for row in docx.Document(tmp_path / "t.docx").tables[0].rows]
    assert "<b>" not in page
    assert "<i>" not in page
    for name in awkward.coefficients.index:
        assert name in unescape(page)
        assert name in cells


def test_latex_escapes_names_and_captions(awkward):
    latex = pg.model_table(awkward, caption="50% more", model_heads=["A&B"]).to_latex()
    level = r"z\textbackslash{}input\{a\}\textless{}b\textgreater{}\&50\%\_\#\$"
    for text in (level, r"n\_fits", r"50\% more", r"A\&B", r"I(log\_age\textasciicircum{}2)"):
        assert text in latex
    assert not re.search(r"\\input|(?<!\\)[_^#]", latex)


def test_ratios_come_with_their_intervals_from_the_chosen_covariance(fits):
    glm = fits[0]
    ends = np.exp(glm.confint(type="HC0", cluster="subject").loc["lbase"])
    text = str(pg.model_table(glm, exponentiate=True, vcov="HC0", cluster="subject"))
    assert f"{np.exp(glm.coefficients['lbase']):.3f}" in text
    assert f"({ends.iloc[0]:.3f}, {ends.iloc[1]:.3f})" in text


def test_a_fit_that_did_not_converge_is_marked(epilepsy):
    with pytest.warns(pg.PygeeselWarning):
        fit = pg.glm("y ~ lbase", "poisson", epilepsy, maxit=1)
    assert re.search(r"Converged +NO", str(pg.model_table(fit)))


def test_bad_requests_are_refused(fits, tmp_path):
    with pytest.raises(pg.DataError, match="one or more fits"):
        pg.model_table("y ~ x")
    with pytest.raises(pg.DataError, match="one for each"):
        pg.model_table(*fits, vcov=["HC0"])
    with pytest.raises(pg.DataError, match=r"Did you mean '\.docx'"):
        pg.model_table(fits).save(tmp_path / "table.doc")


@pytest.mark.parametrize(("unit", "shown"), [(1e3, "0.00100"), (1e12, "1.000e-12")])
def test_a_small_coefficient_keeps_its_digits(unit, shown):
    x = np.array([1, 1, 2, 2, 3, 3.0])
    fit = pg.glm("y ~ income", data={"income": x * unit, "y": x + np.resize([0.1, -0.1], 6)})
    assert shown in str(pg.model_table(fit))


def test_a_control_character_in_a_level_leaves_word_and_svg_files_well_formed(tmp_path):
    fit = pg.glm("y ~ g", data={"y": [1, 2, 4, 7.0], "g": ["a", "a", "b\x1b", "b\x1b"]})
    pg.model_table(fit).save(tmp_path / "t.docx")
    with zipfile.ZipFile(tmp_path / "t.docx") as word:
        assert "gb\\033" in "".join(
            ElementTree.parse(word.open("word/document.xml")).getroot().itertext()
        )
    fit.plot("coefficients").savefig(tmp_path / "p.svg")
    assert ElementTree.parse(tmp_path / "p.svg").getroot().tag.endswith("svg")
