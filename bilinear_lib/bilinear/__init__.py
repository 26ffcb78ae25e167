"""Two-way tables: bilinear models of the mean and of a quantile."""

from bilinear_lib._core.bootstrap import Bootstrap
from bilinear_lib.bilinear.fit import fit_bilinear
from bilinear_lib.bilinear.results import BilinearResult

__all__ = ["BilinearResult", "Bootstrap", "fit_bilinear"]
