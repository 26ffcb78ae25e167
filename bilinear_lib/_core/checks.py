"""Checks on single arguments."""

from collections.abc import Collection
from numbers import Integral, Real
from typing import Any


def check_choice(name: str, value: object, choices: Collection[str]) -> str:
    """Return ``value`` if it is one of ``choices``."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")
    return value


def check_integer(name: str, value: object, minimum: int = 1) -> int:
    """Return ``value`` if it is a whole number of at least ``minimum``."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer; got {value!r}")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}; got {value}")
    return int(value)


def check_between(name: str, value: object, low: float = 0.0, high: float = 1.0) -> float:
    """Return ``value`` if it is a number strictly between ``low`` and ``high``."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number; got {value!r}")
    if not low < float(value) < high:
        raise ValueError(f"{name} must lie strictly between {low:g} and {high:g}; got {value}")
    return float(value)


def check_limit(subject: str, n: Any, limit: int, unit: str, remedy: str) -> None:
    """Refuse a job that is too large, before anything is allocated for it."""
    if n > limit:
        raise ValueError(f"{subject} is limited to {limit:,} {unit}; this needs {n:,}, so {remedy}")


def check_stopping(tol: Any, max_iter: Any) -> tuple[Any, Any]:
    """Return the options that end an iteration. None leaves one to the method."""
    tol = None if tol is None else check_between("tol", tol)
    return tol, None if max_iter is None else check_integer("max_iter", max_iter)
