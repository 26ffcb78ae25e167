"""The text of a formula, parsed by formulaic. A *term* is a product of variables."""

import re
from functools import lru_cache
from typing import Any, NamedTuple

import formulaic

from bilinear_lib._design.expressions import Expression


class Formula(NamedTuple):
    """A parsed formula. The intercept is the term with no variables."""

    text: str
    responses: tuple[Expression, ...]
    terms: tuple[tuple[Expression, ...], ...]

    @property
    def variables(self) -> list[Expression]:
        """The variables on the right, each once."""
        return list(dict.fromkeys(variable for term in self.terms for variable in term))


def parse_formula(text: str) -> Formula:
    """Parse ``"responses ~ terms"``.

    >>> formula = parse_formula("claims ~ C(zone) * np.log(age)")
    >>> [variable.name for variable in formula.variables]
    ['C(zone)', 'np.log(age)']
    """
    if not isinstance(text, str):
        raise TypeError(f"formula must be a string such as 'y ~ a + b'; got {type(text).__name__}")
    return _parse(text)


@lru_cache(maxsize=256)
def _parse(text: str) -> Formula:
    def expression(factor: Any) -> Expression:
        if factor.eval_method.value == "lookup":
            return Expression(factor.expr)
        if factor.eval_method.value == "literal":
            raise ValueError(f"{factor.expr} is not a variable; put arithmetic inside I(...)")
        # statsmodels keeps the quotation marks that the user typed.
        name = re.sub(r"'(.*?)'", lambda m: m[0] if m[0] in text else f'"{m[1]}"', factor.expr)
        return Expression(name, re.sub(r"`(.*?)`", lambda m: f"Q({m[1]!r})", factor.expr))

    try:
        parsed: Any = formulaic.Formula(text, _ordering="none")
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        reason = str(error).splitlines()[0]
        if reason.startswith("Missing operator"):
            reason += " Put a name that has spaces between backticks"
        elif "`.` operator" in reason:
            reason = "'.' for all other columns is not supported; name them"
        raise ValueError(f"cannot read the formula {text!r}: {reason}") from error
    sides = [getattr(parsed, side, None) for side in ("lhs", "rhs")]
    if not all(isinstance(side, formulaic.SimpleFormula) and len(side) for side in sides):
        raise ValueError(f"the formula must have the form 'response ~ terms'; got {text!r}")
    left, right = (
        tuple(tuple(expression(f) for f in term.factors if f.expr != "1") for term in side)
        for side in (parsed.lhs, parsed.rhs)
    )
    if any(len(term) != 1 for term in left):
        raise ValueError(f"put arithmetic on the left of {text!r} inside I(...)")
    return Formula(text, tuple(term[0] for term in left), right)
