"""Link functions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from bilinear_lib._core import Array
from bilinear_lib._families.base import Family

_CHANCE = (1e-15, 1 - 1e-15)


@dataclass(frozen=True)
class Link:
    """A link ``eta = g(mu)``, its inverse, and ``slope(eta, mu)``, the derivative of the inverse.

    ``reach`` bounds the means that the inverse gives, short of any end that only rounding would
    let it touch. ``ratio`` says what the exponential of an effect is, if it has a meaning.
    """

    name: str
    g: Callable[[Any], Any]
    inverse: Callable[[Any], Any]
    slope: Callable[[Array, Array], Array]
    reach: tuple[float, float] = (-np.inf, np.inf)
    ratio: str = ""

    @property
    def power(self) -> bool:
        """Whether ``eta`` has the units of a power of the response."""
        return self.reach[0] == -np.inf

    def can_leave(self, family: Family) -> bool:
        """Whether a finite ``eta`` can give a mean outside the family's range."""
        return self.reach[0] < family.low or self.reach[1] > family.high

    def __reduce__(self) -> tuple[Any, ...]:
        return link_called, (self.name,)


_ALL = [
    Link("identity", np.positive, np.positive, lambda eta, mu: np.ones_like(mu)),
    Link("log", np.log, np.exp, lambda eta, mu: mu, (1e-150, np.inf), "Relativity"),
    Link("inverse", np.reciprocal, np.reciprocal, lambda eta, mu: -(mu**2)),
    Link("inverse_squared", lambda mu: mu**-2.0, lambda eta: eta**-0.5, lambda _, mu: -(mu**3) / 2),
    Link("sqrt", np.sqrt, lambda eta: eta * np.abs(eta), lambda eta, mu: 2 * eta),
    Link("logit", special.logit, special.expit, lambda _, mu: mu * (1 - mu), _CHANCE, "Odds ratio"),
    Link(
        "probit",
        special.ndtri,
        special.ndtr,
        lambda eta, mu: np.exp(-(eta**2) / 2) / np.sqrt(2 * np.pi),
        _CHANCE,
    ),
    Link(
        "cloglog",
        lambda mu: np.log(-np.log1p(-mu)),
        lambda eta: -np.expm1(-np.exp(eta)),
        lambda eta, mu: np.exp(eta - np.exp(eta)),
        _CHANCE,
        "Hazard ratio",
    ),
]
LINKS = {link.name: link for link in _ALL}


def link_called(name: str) -> Link:
    """The link of this name. A pickle calls this, since it cannot hold the link's functions."""
    return LINKS[name]
