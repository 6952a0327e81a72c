"""An equation's steps as text and as LaTeX."""

from __future__ import annotations

import ast
import re
import textwrap
from collections.abc import Callable

from mtclm_stats.reporting.equation_steps import Section, Step
from mtclm_stats.reporting.latex_text import escape
from mtclm_stats.reporting.report import printable
from mtclm_stats.reporting.written_terms import OWN_NAME

_WIDTH = 100
_OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.Mult: r"\cdot"}
_COMPARISONS = {ast.Eq: "=", ast.NotEq: r"\ne", ast.Lt: "<", ast.LtE: r"\le", ast.Gt: ">", ast.GtE: r"\ge"}
_SYMBOLS = {"log": r"\log", "exp": r"\exp", "Phi": r"\Phi", "F": "F", "P": "P"}


def _is_sum(node: ast.expr) -> bool:
    return isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub)


def _signed_terms(step: Step, write: Callable[[ast.expr], str]) -> list[str]:
    first, *others = (write(term) for term in step.terms)
    return [first, *(f"- {text[1:]}" if text.startswith("-") else f"+ {text}" for text in others)]


def as_text(sections: list[Section]) -> str:
    """It reads as Python, but for names in backticks."""
    blocks = []
    for sentences, steps in sections:
        paragraphs = [" ".join(sentences)] if steps else sentences
        lines = [f"# {line}" for text in paragraphs for line in textwrap.wrap(printable(text), _WIDTH - 2)]
        for step in steps:
            terms = _signed_terms(step, lambda node: printable(ast.unparse(node)))
            right = terms[0] if len(terms) == 1 else "\n    ".join(["(", *terms]) + "\n)"
            lines.append(f"{printable(ast.unparse(step.left))} = {right}")
        blocks.append("\n".join(lines))
    return "\n\n".join(blocks)


def _name(name: str) -> str:
    if found := OWN_NAME.fullmatch(name):
        letter = r"\eta" if found["letter"] == "eta" else found["letter"]
        return rf"{letter}_{{\text{{{escape(found['index'])}}}}}" if found["index"] else letter
    return _SYMBOLS.get(name) or rf"\text{{{escape(name.strip('`'))}}}"


def _bracketed(node: ast.expr, *, always: bool = False) -> str:
    return rf"\left({_latex(node)}\right)" if always or _is_sum(node) else _latex(node)


def _latex(node: ast.expr) -> str:
    match node:
        case ast.Name(id=name):
            return _name(name)
        case ast.Constant(value=value) if type(value) in (int, float):
            return re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", repr(value))
        case ast.Constant(value=value):
            return rf"\text{{{escape(str(value))}}}"
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            return f"-{_bracketed(operand)}"
        case ast.BinOp(op=ast.Div(), left=left, right=right):
            return rf"\frac{{{_latex(left)}}}{{{_latex(right)}}}"
        case ast.BinOp(op=ast.Pow(), left=left, right=right):
            return f"{_bracketed(left, always=not isinstance(left, ast.Name | ast.Call))}^{{{_latex(right)}}}"
        case ast.BinOp(op=op, left=left, right=right) if type(op) in _OPERATORS:
            return f"{_latex(left) if _is_sum(node) else _bracketed(left)} {_OPERATORS[type(op)]} {_bracketed(right)}"
        case ast.Compare(left=left, ops=[test], comparators=[right]) if type(test) in _COMPARISONS:
            return rf"\left[{_latex(left)} {_COMPARISONS[type(test)]} {_latex(right)}\right]"
        case (
            ast.Subscript(value=ast.Name() as function, slice=x)
            | ast.Call(func=ast.Name() as function, args=[x], keywords=[])
        ):
            return _latex(function) + _bracketed(x, always=True)
    return rf"\left(\texttt{{{escape(ast.unparse(node))}}}\right)"


def as_latex(sections: list[Section]) -> str:
    blocks = []
    for sentences, steps in sections:
        blocks.append(escape(" ".join(sentences)))
        if steps:
            lines = [f"{_latex(step.left)} &= " + " \\\\\n&\\quad ".join(_signed_terms(step, _latex)) for step in steps]
            blocks[-1] += "\n\\begin{align*}\n" + " \\\\\n".join(lines) + "\n\\end{align*}"
    return "\n\n".join(blocks) + "\n"
