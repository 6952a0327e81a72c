"""Formulas to terms. patsy parses; the term algebra is here, because patsy's recurses once per term."""

from __future__ import annotations

import ast
import keyword
import math
import re
from collections.abc import Collection
from functools import lru_cache
from tokenize import TokenError
from typing import Any, NamedTuple

from patsy import PatsyError
from patsy.parse_formula import parse_formula

from mtclm_stats.exceptions import FormulaError
from mtclm_stats.formula import r_hints
from mtclm_stats.limits import MAX_TERMS

_QUOTED = re.compile(r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'""")
_OPERATOR = re.compile(r"[-+*/:~ ()]")
_DOT = re.compile(rf"""{_QUOTED.pattern}|(?<![\w.)\]`'"])(\.)(?![\w.])""")  # Quoted text is passed over.
_OTHER_RANDOM_EFFECT = f"The formula's random effect cannot be fitted. {r_hints.RANDOM_EFFECT}"


class Atom(NamedTuple):
    """A factor of a term: a data column, or Python code."""

    text: str
    is_column: bool
    within: str = ""  # For a column of the '.' in code such as np.log(.), that code. `right_sides` puts the column in.


Product = tuple[Atom, ...]
_Terms = dict[frozenset[Atom], Product]


def quoted_name(node: ast.AST) -> str | None:
    """The column that a ``Q("...")`` call names."""
    match node:
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))], keywords=[]):
            return name
    return None


def has_dot(text: str) -> bool:
    return any(_DOT.findall(text))


def in_place_of_dot(code: str, name: str) -> str:
    """The code with a column for its '.'."""
    column = name if name.isidentifier() and not keyword.iskeyword(name) else f"Q({name!r})"
    return _DOT.sub(lambda found: column if found[1] else found[0], code)


def without_functions(product: Collection[Atom]) -> frozenset[Atom]:
    """The term that plain '.' would have given."""
    return frozenset(atom._replace(within="") for atom in product)


def _refuse_bare_names(formula: str, columns: Collection[str]) -> None:
    bare = _QUOTED.sub("``", formula)
    for name in columns:
        odd = not name.isidentifier() and _OPERATOR.search(name.strip()) and re.search(r"[^\W\d]", name)
        if odd and name in bare and re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", bare):
            raise FormulaError(
                f"The formula has {name} unquoted, which reads as an expression but is also a column. "
                f'For the column, quote it: `{name}` or Q("{name}"). For the expression, space it differently.'
            )


@lru_cache(maxsize=1)  # All models from arrays have the same formula. Nothing changes a tree.
def _parse(text: str) -> Any:
    return parse_formula(text)


class Formula:
    """A parsed formula: its outcome, and its terms once the meaning of ``.`` is known."""

    def __init__(self, text: str, columns: Collection[str]) -> None:
        if not isinstance(text, str):
            raise FormulaError(f"The formula must be text, such as 'stage ~ age + sex'; got {type(text).__name__}.")
        _refuse_bare_names(text, columns)
        self._text, self._columns = text, columns
        self.offsets: list[Atom] = []  # What stands inside each offset(...), once `terms` has run.
        self.groupings: list[Atom] = []  # Likewise the column of each (1 | ...).
        self.dot_codes: set[str] = set()  # Likewise all code that has a '.': that alone, s(.) and so on.
        self._backticked: set[str] = set()
        self.removed: list[Atom] = []
        self.names: dict[Atom, str] = {}  # Where the name in outputs is not the text: Q("x") stays as typed.
        try:
            tree = _parse(_QUOTED.sub(self._unbacktick, text))
        except PatsyError as error:
            raise FormulaError(f"The formula cannot be read: {error}{_habits(text)}") from None
        except (SyntaxError, AssertionError, TokenError) as error:
            raise FormulaError(
                f"The formula cannot be read ({error}). Check its brackets and quotes.{_habits(text)}"
            ) from None
        if len(tree.args) != 2 or tree.args[0].type != "PYTHON_EXPR":
            raise FormulaError(
                f"The formula needs one outcome on the left of '~', as in 'stage ~ age + sex'.{_habits(text)}"
            )
        self.outcome = self._atom(tree.args[0])
        self._right = tree.args[1]
        self.is_dot = self.dotted = self._right.type == "PYTHON_EXPR" and self._right.token.extra == "."

    @classmethod
    def of_task(cls, text: str, task: str, columns: Collection[str]) -> Formula:
        """A right side on its own."""
        if not text or "~" in _outside_brackets(text):
            raise FormulaError(
                f"The formula of {task} must be a right side alone, such as 'age + size', or '1' for no predictors; "
                f"got {text!r}."
            )
        return cls(f"_ ~ {text}", columns)

    def _unbacktick(self, found: re.Match[str]) -> str:
        if not found[0].startswith("`"):
            return found[0]
        self._backticked.add(found[0][1:-1])
        return f"Q({found[0][1:-1]!r})"

    def _atom(self, node: Any) -> Atom:
        code = node.token.extra
        written = node.origin.relevant_code()
        if written in self._columns or code.isidentifier():
            return Atom(written, True)
        try:
            name = quoted_name(ast.parse(code, mode="eval").body)
        except (SyntaxError, RecursionError, MemoryError):
            remedy = r_hints.advice(f"({written})") or " Quote unusual column names with backticks."
            raise FormulaError(
                f"{written!r} is neither a column nor a Python expression.{remedy}\n{node.origin.caretize(4)[:600]}"
            ) from None
        if name is None:
            # patsy splits (x + 1 | id) at the plus, which would leave a plain intercept.
            if _is_random_intercept(Atom(code, False)) and not written.startswith("("):
                raise FormulaError(_OTHER_RANDOM_EFFECT)
            return Atom(code, False)
        if name not in self._backticked:
            self.names.setdefault(Atom(name, True), code)
        return Atom(name, True)

    def terms(self, dot: list[str]) -> list[Product]:
        """The terms, in order of appearance. The intercept is left out: thresholds take its place."""
        self._dot = dot
        self._has_offset = False
        self._has_bar = False
        try:
            products = list(self._sum(self._right).values())
        except RecursionError:
            raise FormulaError("The formula is nested too deeply; write it with fewer brackets.") from None
        if self._has_bar:
            products = self._without_intercepts(products)
        if not self._has_offset:
            return products
        offsets = [product for product in products if any(map(_is_offset, product))]
        for product in offsets:
            if len(product) > 1:
                raise FormulaError(
                    f"An offset cannot enter an interaction, as in {':'.join(atom.text for atom in product)}. Add it "
                    "on its own, with any arithmetic inside: offset(a * b)."
                )
        self.offsets = list(dict.fromkeys(_offset_argument(product[0]) for product in offsets))
        return [product for product in products if product not in offsets]

    def _without_intercepts(self, products: list[Product]) -> list[Product]:
        intercepts = [product for product in products if any(map(_is_random_intercept, product))]
        self.groupings = []
        for product in intercepts:
            code = product[0].text.partition("|")[2].strip()
            name = code.replace(" ", "") if code.replace(" ", "") in self._columns else None
            if name is None and len(product) == 1:
                name = code if code.isidentifier() else quoted_name(ast.parse(code, mode="eval").body)
            if name is None or len(product) > 1:
                raise FormulaError(_OTHER_RANDOM_EFFECT)
            self.groupings.append(Atom(name, True))
        return [product for product in products if product not in intercepts]

    def named_atoms(self) -> set[Atom]:
        """The atoms of the terms that are written out, as opposed to those of ``.``."""
        return {atom for product in self.terms([]) for atom in product}

    def atoms_beside_terms(self) -> list[Atom]:
        """Those of the offsets and the random intercepts."""
        if "offset" in self._text or "|" in self._text:
            self.terms([])
        return self.offsets + self.groupings

    def _sum(self, node: Any) -> _Terms:
        signed = []
        while node.type in "+-" and len(node.args) == 2:
            signed.append((node.type, node.args[1]))
            node = node.args[0]
        terms = self._operand(node)
        for sign, operand in reversed(signed):
            if sign == "+":
                for key, product in self._sum(operand).items():
                    terms.setdefault(key, product)
            else:
                removed = self._sum(operand)
                for key, product in removed.items():
                    terms.pop(key, None)
                    self.removed.extend(product)
                if self.dot_codes - {"."}:
                    terms = {key: product for key, product in terms.items() if without_functions(key) not in removed}
        return terms

    def _operand(self, node: Any) -> _Terms:
        kind, args = node.type, node.args
        if kind in ("ZERO", "ONE") or (kind == "-" and args[0].type in ("ZERO", "ONE")):
            return {}
        if kind == "PYTHON_EXPR":
            code = node.token.extra
            self._has_offset |= code.startswith("offset(")
            self._has_bar |= "|" in code
            if "." in code and has_dot(code):
                self.dotted = True
                self.dot_codes.add(code)
                atoms = [Atom(name, True, "" if code == "." else code) for name in self._dot]
            else:
                atoms = [self._atom(node)]
            return {frozenset([atom]): (atom,) for atom in atoms}
        if kind == "+":
            return self._sum(args[0])
        if kind == "**" and args[1].type in ("NUMBER", "ONE") and args[1].token.extra.isdigit():
            base = terms = self._sum(args[0])
            if len(base) == 1 and not self.dotted:
                raise _misplaced(node, "a power of one term is that term; for its square write I(x ** 2)")
            power = min(int(args[1].token.extra), len(base))
            _require_few(sum(math.comb(len(base), k) for k in range(1, min(power, 20) + 1)))
            for _ in range(power - 1):
                terms = _union(terms, _cross(terms, base))
            return terms
        if kind not in (":", "*", "/"):
            raise _misplaced(node, "this is not a term; wrap arithmetic in I(...) and quote names with backticks")
        if any(arg.type in ("ZERO", "ONE") for arg in args):
            raise _misplaced(node, "0 and 1 cannot enter an interaction")
        if kind == "/":
            left, right = self._sum(args[0]), self._sum(args[1])
            whole = tuple(dict.fromkeys(atom for product in left.values() for atom in product))
            return _union(left, _cross({frozenset(whole): whole}, right))
        terms, *others = operands = self._chain(node, kind)
        _require_few(_least_terms(operands, with_lower_orders=kind == "*"))
        for right in others:
            crossed = _cross(terms, right)
            terms = crossed if kind == ":" else _union(_union(terms, right), crossed)
        return terms

    def _chain(self, node: Any, kind: str) -> list[_Terms]:
        """The operands of a * b * c, or of a:b:c."""
        if node.type != kind:
            return [self._sum(node)]
        if any(arg.type in ("ZERO", "ONE") for arg in node.args):
            raise _misplaced(node, "0 and 1 cannot enter an interaction")
        return [*self._chain(node.args[0], kind), self._sum(node.args[1])]


def _habits(text: str) -> str:
    advice = r_hints.advice(text)
    return f"\n{advice.lstrip()}" if advice else ""


def _outside_brackets(text: str) -> str:
    """The text without what is quoted or in brackets."""
    depth = 0
    kept = []
    for character in _QUOTED.sub("", text):
        depth += (character in "([{") - (character in ")]}")
        if depth == 0:
            kept.append(character)
    return "".join(kept)


def _is_offset(atom: Atom) -> bool:
    if atom.is_column or not atom.text.startswith("offset("):
        return False
    call = ast.parse(atom.text, mode="eval").body
    return isinstance(call, ast.Call) and isinstance(call.func, ast.Name)


def _is_random_intercept(atom: Atom) -> bool:
    return not atom.is_column and atom.text.startswith("1 |")


def _offset_argument(atom: Atom) -> Atom:
    match ast.parse(atom.text, mode="eval").body:
        case ast.Call(args=[argument], keywords=[]):
            code = ast.get_source_segment(atom.text, argument) or ast.unparse(argument)
            name = quoted_name(argument)
            return Atom(code, code.isidentifier()) if name is None else Atom(name, True)
    raise FormulaError(f"{atom.text} must hold one column or expression, as in offset(np.log(years)).")


def _misplaced(node: Any, reason: str) -> FormulaError:
    return FormulaError(f"The formula cannot be read: {reason}.\n{node.origin.caretize(4)[:600]}")


def _require_few(count: int) -> None:
    if count > MAX_TERMS:
        raise FormulaError(
            f"The formula expands to about {count:,} terms; the limit is {MAX_TERMS:,}. Use fewer interactions."
        )


def _least_terms(operands: list[_Terms], *, with_lower_orders: bool) -> int:
    """At least how many terms their interaction has: those of the operands that share no factor with an earlier one."""
    seen: set[Atom] = set()
    count = 1
    for terms in operands:
        atoms = {atom for product in terms for atom in product}
        if seen.isdisjoint(atoms):
            count *= len(terms) + with_lower_orders
        seen |= atoms
    return count - with_lower_orders


def _union(first: _Terms, second: _Terms) -> _Terms:
    return first | {key: product for key, product in second.items() if key not in first}


def _cross(left: _Terms, right: _Terms) -> _Terms:
    _require_few(len(left) * len(right) // 2)
    terms: _Terms = {}
    for a in left.values():
        for b in right.values():
            terms.setdefault(frozenset(a + b), tuple(dict.fromkeys(a + b)))
    return terms
