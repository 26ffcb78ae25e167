"""Linear quantile regression: interior points, EM, and the linear programme."""

from bilinear_lib.quantile.fit import fit_quantile
from bilinear_lib.quantile.results import QuantileResult

__all__ = ["QuantileResult", "fit_quantile"]
