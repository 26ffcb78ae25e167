"""The library's own list of safe transforms: the code that a file may hold without being trusted.

Safe code can reach nothing but the columns, constants and the functions named here. The list is
checked against the text, and nothing is run to check it.
"""

import ast

import numpy as np

_TRANSFORMS = "C I Q bs cc center cr cs exp10 hashed poly scale standardize"
_CONTRASTS = "Diff Helmert Poly SAS Sum Treatment custom diff helmert treatment"
_FUNCTIONS = """
    Categorical abs around array asarray clip column_stack cut digitize interp isin isna nan_to_num
    notna pow qcut round select to_datetime to_numeric where
"""
_METHODS = """
    add astype between cat codes div eq fillna floordiv ge gt le lt map mask mod mul ne replace
    sub to_numpy truediv values
"""
_TEXT = """
    str contains endswith get lower lstrip match rstrip slice split startswith strip title upper
    zfill
"""
_DATES = """
    dt date day day_name day_of_week day_of_year dayofweek dayofyear days hour minute month
    isocalendar month_name normalize quarter strftime to_period total_seconds tz_convert week
    weekday year
"""
_SUMMARIES = "len max mean median min percentile quantile set sorted std sum var"
_CONSTANTS = "DateOffset Timedelta Timestamp arange e float inf int linspace list nan pi range"

_LISTS = _TRANSFORMS, _CONTRASTS, _FUNCTIONS, _METHODS, _TEXT, _DATES, _SUMMARIES, _CONSTANTS
WORDS = {word for words in _LISTS for word in words.split()}
UFUNCS = {name for name, value in vars(np).items() if isinstance(value, np.ufunc)}

_LITERALS = (ast.Constant, ast.Name, ast.List, ast.Tuple, ast.Dict, ast.Slice, ast.Load)
_OPERATIONS = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop)


def _allowed(node: ast.AST) -> bool:
    match node:
        case ast.Call(ast.Name(word)) | ast.Attribute(_, word):
            return word in WORDS or word in UFUNCS
        case ast.Call(ast.Attribute()) | ast.Subscript(ast.Attribute(_, "str")):
            return True  # the attribute is judged in its own turn
        case ast.keyword(word):
            return word is not None and not word.startswith("_")
    return isinstance(node, _LITERALS + _OPERATIONS)


def is_safe(code: str | None) -> bool:
    """Whether a variable's code uses only what is listed. A plain column has no code."""
    return code is None or all(map(_allowed, ast.walk(ast.parse(code, mode="eval").body)))
