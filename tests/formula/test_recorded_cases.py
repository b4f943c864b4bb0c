import numpy as np
import pytest
from numpy.testing import assert_allclose

import pygeesel as pg
from tests.formula.sample import RECORD


@pytest.mark.filterwarnings("ignore:city has the values", "ignore:.* is not defined for")
@pytest.mark.parametrize("case", RECORD["cases"], ids=lambda case: case["formula"])
def test_columns_names_order_and_rows_equal_r(case, data):
    built = pg.model_matrix(case["formula"], data)
    assert list(built.matrix.columns) == case["columns"]
    assert built.rows.tolist() == case["rows"]
    assert_allclose(built.matrix, np.array(case["matrix"]), rtol=1e-12, atol=1e-13)
    if case["response_type"] == "character":
        assert built.response.tolist() == case["response"]
    else:
        assert_allclose(built.response, case["response"], rtol=1e-13)
    if case["offset"] is None:
        assert built.offset is None
    else:
        assert_allclose(built.offset, case["offset"], rtol=1e-13)
