"""The same questions put to the marginaleffects package, on statsmodels' fits."""

import numpy as np
import pytest

import pygeesel as pg
from tests.inference.averages import peer


def assert_same(fit, name, options, theirs):
    ours, asked = getattr(pg, name)(fit, **options).tidy(), f"{name} {options}"
    assert list(ours) == list(theirs), asked
    if name == "avg_slopes" and "wts" in options:  # It labels a weighted slope with its step.
        theirs["contrast"] = ["dY/dX"] * len(theirs["contrast"])
    for key in ours.columns[: list(ours).index("estimate")]:
        if ours[key].dtype.kind in "if":
            np.testing.assert_allclose(ours[key], theirs[key], rtol=1e-12, err_msg=asked)
        else:
            spelled = [
                text.replace("True", "TRUE").replace("False", "FALSE") for text in theirs[key]
            ]
            assert ours[key].tolist() == spelled, asked
    # A ratio's interval differs on purpose.
    ends = [] if options.get("comparison") == "ratio" else ["conf.low", "conf.high"]
    for key in ["estimate", "std.error", *ends]:
        np.testing.assert_allclose(ours[key], theirs[key], rtol=0, atol=1e-6, err_msg=asked)
    return ours


@pytest.mark.parametrize("model", peer.MODELS)
def test_labels_order_and_numbers_are_those_recorded(model, recorded):
    fit = peer.our_fit(peer.MODELS[model])
    for question, theirs in zip(peer.QUESTIONS, recorded("averages")[model], strict=True):
        assert_same(fit, *question, theirs)


def test_the_installed_package_agrees():
    pytest.importorskip("marginaleffects")
    fit, frame = peer.our_fit(peer.WHOLE), peer.data()[["y", "k", "b", "flag", "w"]]
    answers = peer.answers(peer.WHOLE, peer.ANY_DATA, frame)
    for question, theirs in zip(peer.ANY_DATA, answers, strict=True):
        ours = assert_same(fit, *question, theirs)
        np.testing.assert_allclose(ours["p.value"], theirs["p.value"], atol=1e-5)
