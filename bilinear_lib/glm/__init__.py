"""Generalised linear models fitted on cells: in closed form, in one step, or to convergence."""

from bilinear_lib.glm.fit import fit_glm
from bilinear_lib.glm.results import GLMResult

__all__ = ["GLMResult", "fit_glm"]
