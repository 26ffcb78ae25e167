"""What a copula regression refuses, and what it warns of."""

from typing import Any

import numpy as np

from bilinear_lib._core import Array, ConvergenceWarning, count, listing, warn
from bilinear_lib._design import Formula, columns_read
from bilinear_lib._families import SMALLEST, V_RANGE
from bilinear_lib.copula.margins import JointEstimate
from bilinear_lib.copula.simulation import DISCRETE


def check_exogenous(formulas: list[Formula], available: Any) -> None:
    """Refuse a response among the variables: it would bias the fit, and not be simulated."""
    read = [formula.responses[0].columns(available) for formula in formulas]
    for formula in formulas:
        for name in columns_read(formula.variables, available):
            if [name] in read:
                raise ValueError(
                    f"{name!r} is a response, so it cannot also be a variable of "
                    f"{formula.text!r}; remove it there, since the copula describes the dependence"
                )


def check_continuous(name: str, y: Array) -> None:
    """Refuse a response that is plainly discrete, and warn of one with a common value."""
    sample = y if len(y) <= 2000 else y[np.random.default_rng(0).integers(len(y), size=2000)]
    values, counts = np.unique(sample, return_counts=True)
    n = len(sample)
    tied = counts @ (counts - 1) / max(n * (n - 1), 1)  # the chance that two rows agree
    common = f"{values[counts.argmax()]:g} makes up about {counts.max() / n:.0%} of the rows"
    whole, frequent = not (values % 1).any(), values[counts >= max(10, 0.05 * n)]
    steps = whole and 1 in np.diff(frequent)  # as in a count, however long its tail
    if steps or (counts.max() >= 5 and tied > (0.05 if whole else 0.1)):
        raise ValueError(
            f"{name!r} looks discrete: the value {common}. {DISCRETE}; if it is only rounded, "
            "add uniform noise of the width of the rounding"
        )
    if len(frequent):
        warn(
            f"{name!r} is treated as continuous, but the value {common}; ties, such as those at "
            "a policy limit, bias the copula"
        )


def report(found: JointEstimate, responses: list[str]) -> None:
    """Warn of rows that the copula cannot see, of a boundary, and of stopping early."""
    for name, v in zip(responses, found.model.v, strict=True):
        far = (v <= V_RANGE[0] + 1e-9) | (v >= V_RANGE[1] - 1e-9)
        if far.any():
            warn(
                f"{name!r} has a tail probability below {SMALLEST:g} in {count(far.sum(), 'row')}"
                "{rows}, which the copula sees as that value; check the data, or use a "
                "heavier-tailed family",
                rows=f" (labelled {listing(found.stages.margins[0].fit.source[far])})",
            )
    copula = found.model.copula
    if found.boundary:
        advice = ": the responses all but determine each other; leave one out"
        if copula.kendall_tau() == 0:
            advice = (
                ", at independence. The family cannot describe negative dependence here; try "
                "copula='normal_full', or 'frank' for two responses"
            )
        family = type(copula).__name__
        warn(f"theta = {copula.theta:.6g} is on the boundary of the {family} copula{advice}")
    if found.joint and not found.converged:
        to_the_end = found.stages.method == "mle"
        advice = "raise max_iter, or check the margins" if to_the_end else "use method='mle'"
        warn(
            f"after {count(found.n_iter, 'joint step')}, another would move a parameter by "
            f"{found.remaining_step:.2g} standard errors; {advice}",
            ConvergenceWarning,
        )
