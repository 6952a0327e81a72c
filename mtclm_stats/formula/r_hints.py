"""Hints for R's spellings in a formula, for error messages."""

from __future__ import annotations

import ast
import re

POWER = "^ is not a power in Python. Write I(x ** 2) for a square, and (a + b) ** 2 for all two-way interactions."
_CLUSTERS = "fit(cov_type='cluster', cov_kwds={'groups': 'g'})"
RANDOM_EFFECT = (
    "The only random effect is an intercept for one column, written (1 | g). If slopes vary between groups, keep that "
    "and use fit(cov_type='cluster'), whose sandwich errors allow for them. For a coarser grouping h, add "
    "cov_kwds={'groups': 'h'}, after joining both into one column for g if its labels repeat within h. For one that "
    "crosses g, add C(h) as a fixed effect, and use the same sandwich over g."
)
CONDITIONS = "Join conditions with &, | and ~, each condition in brackets: I((a > 1) & (b > 2))."
_NATURAL = "cr(x, df=3, constraints='center'), a natural cubic spline"

_FUNCTIONS = {
    **dict.fromkeys(("factor", "as.factor", "as.character", "droplevels"), "C(x), or C(x, levels=[...])"),
    **dict.fromkeys(("ordered", "as.ordered"), "C(x, Poly), or C(x, Poly, levels=[...])"),
    **dict.fromkeys(("relevel", "fct_relevel"), "C(x, Treatment('reference'))"),
    **dict.fromkeys(("ns", "rcs"), _NATURAL),
    "pspline": "s(x)",
    **dict.fromkeys(("as.numeric", "as.double"), "x.astype(float), or x.cat.codes for a categorical's codes"),
    **dict.fromkeys(("ifelse", "if_else"), "np.where(condition, a, b)"),
    **dict.fromkeys(("strata", "strat"), "C(g)"),
    **dict.fromkeys(("paste", "paste0", "interaction"), "a:b, or C(a + '_' + b) for text columns"),
    **dict.fromkeys(("mean", "sd"), "center(x) or standardize(x), which remember the training rows"),
    **dict.fromkeys(("cbind", "Surv"), "one ordinal outcome, with a row per case or counts in weights="),
    **dict.fromkeys(("Error", "frailty"), "(1 | g)"),
    "cluster": _CLUSTERS,
    "as.integer": "x.astype(int)",
    "as.logical": "x.astype(bool)",
    "as.Date": "pd.to_datetime(x)",
    "is.na": "x.isna()",
    "c": "a list, as in [1, 2]",
    "cut": "pd.cut(x, [0, 50, 65, np.inf])",
    "case_when": "np.select([conditions], [values], default)",
    "pmin": "np.minimum(a, b)",
    "pmax": "np.maximum(a, b)",
    "pol": "poly(x, 2)",
    "ln": "np.log(x)",
    "ceiling": "np.ceil(x)",
    "tolower": "x.str.lower()",
    "toupper": "x.str.upper()",
    "grepl": "x.str.contains('text')",
    "contr.sum": "C(x, Sum)",
    "contr.poly": "C(x, Poly)",
    "contr.helmert": "C(x, Helmert)",
    "contr.treatment": "C(x, Treatment('reference'))",
}
_NAMES = {"TRUE": "True", "FALSE": "False", "T": "True", "F": "False", "NA": "np.nan", "Inf": "np.inf", "pi": "np.pi"}
_SYNTAX = {
    r"%in%": "For %in%, write x.isin([...]); for a nested factor, write a / b.",
    r"%/?%": "Write % for R's %%, and // for %/%.",
    r"\([^()]*\b[01]\b[^()|]*\||(?<!\w)\([\w +]*\|\|": RANDOM_EFFECT,
    r"&&|\|\|": CONDITIONS,
    r"\^": POWER,
    r"!(?!=)": "Write ~ for R's !, as in I(~flag).",
    r"\w\$\w": "Name the column alone, without data$.",
    r"\w::\w": "Leave out the package and its ::.",
}
_QUOTED = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'""")


def function_advice(name: str) -> str:
    return f" For R's {name}(), write {_FUNCTIONS[name]}." if name in _FUNCTIONS else ""


def name_advice(name: str) -> str:
    return f" For R's {name}, write {_NAMES[name]}." if name in _NAMES else ""


def lacks_brackets(node: ast.AST) -> bool:
    """Whether this is like ``a > 1 & b``, which R reads as (a > 1) & b and Python as a > (1 & b)."""
    if not isinstance(node, ast.Compare):
        return False

    def joins(operand: ast.expr) -> bool:
        return isinstance(operand, ast.BinOp) and isinstance(operand.op, ast.BitAnd | ast.BitOr)

    first, *middle, last = node.left, *node.comparators
    masks_bits = isinstance(getattr(first, "right", None), ast.Constant)  # As in year & 1 == 0.
    bare_first = joins(first) and first.col_offset == node.col_offset and not masks_bits
    return bare_first or any(map(joins, middle)) or (joins(last) and last.end_col_offset == node.end_col_offset)


def advice(text: str) -> str:
    """Sentences that translate the R in a formula that could not be read, each with a space before it."""
    bare = _QUOTED.sub("''", text)
    sentences = [f" {sentence}" for pattern, sentence in _SYNTAX.items() if re.search(pattern, bare)]
    called = re.findall(r"(?<![\w.])(contr\.\w+|[A-Za-z][\w.]*(?=\s*\())", bare)
    return "".join(sentences + [function_advice(name) for name in dict.fromkeys(called)])
