import numpy as np
import pandas as pd
import pytest

from bilinear_lib._core import WaldInference


class TwoEquations(WaldInference):
    """Independent estimates with z-values 1, 2 and 3, then 4, 5 and 6."""

    params = pd.DataFrame({"y": [1.0, 4, 9], "z": [16.0, 25, 36]}, ["x", "a[T.u]", "a[T.v]"])

    _terms = ("x", "a", "a") * 2

    def cov_params(self):
        labels = self.params.T.stack().index
        return pd.DataFrame(np.diag(np.arange(1.0, 7) ** 2), labels, labels)


@pytest.mark.parametrize(
    "restrictions, statistic, df",
    [
        ("x", 1 + 16, 2),
        ("a", 4 + 9 + 25 + 36, 4),
        ([("z", "a[T.u]")], 25, 1),
        ([[-1, 1, 0, 0, 0, 0]], 9 / 5, 1),
    ],
)
def test_wald_test(restrictions, statistic, df):
    test = TwoEquations().wald_test(restrictions)
    assert (test.statistic, test.df) == (pytest.approx(statistic), df)


@pytest.mark.parametrize("restrictions", ["b", [("y", "b")], [[1, 0]], []])
def test_bad_restrictions(restrictions):
    with pytest.raises(ValueError, match=r"no parameter|restrictions must"):
        TwoEquations().wald_test(restrictions)
