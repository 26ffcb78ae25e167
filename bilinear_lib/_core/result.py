"""The base of every result: frozen data that can be summarised, displayed and saved."""

from dataclasses import dataclass, field
from os import PathLike
from typing import TYPE_CHECKING, Any, ClassVar, dataclass_transform

import numpy as np

from bilinear_lib._core.saving import encoding, files
from bilinear_lib.display import Table, table


@dataclass_transform(eq_default=False, frozen_default=True, field_specifiers=(field,))
class Record:
    """Plain data. Every subclass is a frozen data class, with the fields that it annotates."""

    def __init_subclass__(cls) -> None:
        dataclass(frozen=True, eq=False, repr=False)(cls)


class Result(Record):
    """What a fit, a forecast and a bootstrap have in common.

    A field that holds the user's rows is declared with ``metadata=UNSAVED``. A statistic that
    needs those rows is a ``stored`` property: computed when first asked for, and saved.
    """

    #: The warnings given while the result was made, which ``summary()`` repeats.
    notes: list[str] = field(default_factory=list, kw_only=True)

    _shown: ClassVar[tuple[str, ...]] = ()  # the attributes in the repr

    def __repr__(self) -> str:
        shown = ", ".join(f"{name}={getattr(self, name)!r}" for name in self._shown)
        return f"{type(self).__name__}({shown})"

    def _repr_markdown_(self) -> str | None:
        try:
            return self.summary()._repr_markdown_()
        except ValueError:  # the notebook then shows the repr
            return None

    def summary(self) -> Table:
        """The result as a table."""
        raise NotImplementedError

    def _summary(self, values: Any, fmt: Any, title: str, lines: list[str]) -> Table:
        warnings = [f"Warning: {note.rstrip('.')}." for note in self.notes]
        return table(values, fmt, title=title, notes=lines + warnings)

    def save(self, path: str | PathLike[str]) -> None:
        """Write a JSON file for :func:`bilinear_lib.load`. It holds none of the policy rows.

        If the save fails, a file that was already at ``path`` is left whole.
        """
        files.save(self, path)

    if not TYPE_CHECKING:  # which would otherwise accept any attribute
        __getattr__ = encoding.explain_unsaved


class Fit(Result):
    """A fitted model. A subclass supplies ``llf``, ``nobs`` and ``_n_free``, its parameters."""

    #: False if the fit stopped short of its estimate; ``notes`` says why.
    converged: bool
    #: The number of iterations.
    n_iter: int

    @property
    def aic(self: Any) -> float:
        """Akaike's criterion, ``2 k - 2 llf`` for ``k`` free parameters."""
        return float(2 * self._n_free - 2 * self.llf)

    @property
    def bic(self: Any) -> float:
        """Schwarz's criterion, ``k log(nobs) - 2 llf`` for ``k`` free parameters."""
        return float(np.log(self.nobs) * self._n_free - 2 * self.llf)
