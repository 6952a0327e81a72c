"""Any text as ASCII that pdflatex typesets with its default fonts, and about how wide it comes out."""

from __future__ import annotations

import math
import re
import unicodedata
from functools import lru_cache

from mtclm_stats.reporting.cells import Numeral
from mtclm_stats.reporting.report import printable

_SPECIAL = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\ensuremath{\sim}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",
    # These would be read as arguments of a preceding line break.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}
_GREEK = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi mathit{o} pi rho varsigma sigma tau "
    "upsilon varphi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
)
_MATHEMATICS = (
    dict(zip("αβγδεζηθικλμνξοπρςστυφχψωΓΔΘΛΞΠΣΥΦΨΩ", _GREEK.split()))
    | {"≤": "leq", "≥": "geq", "≠": "neq", "≈": "approx", "±": "pm", "×": "times", "÷": "div", "·": "cdot"}
    | {"→": "rightarrow", "←": "leftarrow", "↑": "uparrow", "↓": "downarrow", "∞": "infty", "√": "surd"}
)
_SYMBOLS = (
    {character: rf"\ensuremath{{\{name}}}" for character, name in _MATHEMATICS.items()}
    | dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧ", "ABEZHIKMNOPTX"))
    | {character: rf"\{name}{{}}" for character, name in zip("øØłŁı§¶", "oOlLiSP")}
    | {"ß": r"\ss{}", "æ": r"\ae{}", "Æ": r"\AE{}", "œ": r"\oe{}", "Œ": r"\OE{}", "†": r"\dag{}", "£": r"\pounds{}"}
    | {"–": r"\textendash{}", "—": r"\textemdash{}", "‐": "-"}
    | {"‘": "{`}", "’": "{'}", "“": "{``}", "”": "{''}", "⁄": "/"}
    | {"−": r"\ensuremath{-}", "°": r"\ensuremath{^\circ}", "′": r"\ensuremath{'}", "€": r"\texteuro{}"}
)
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0327", "`'^~=u.\"rHvdc"))
_SCRIPTS = {"<super>": "textsuperscript", "<sub>": "textsubscript"}
# Upper bounds on the widths of Computer Modern's characters, in em.
_WIDTHS = (
    dict.fromkeys("ilj.,:;!'[]|", 0.31)
    | dict.fromkeys("Ifrst()- ", 0.40)
    | dict.fromkeys("0123456789_/*acegoz", 0.50)
    | dict.fromkeys("bdhknpquvxy", 0.56)
    | dict.fromkeys("mMW%&—…æœÆŒ→←∞", 1.03)
)
_FIGURE_WIDTHS = {"-": 0.78, "<": 0.78, "+": 0.78, ".": 0.28, ",": 0.28, " ": 0.34, "(": 0.39, ")": 0.39}
_CODE_POINT_WIDTH = 5.4


def _known(character: str) -> str | None:
    """The LaTeX for a character, if the default fonts can show it."""
    if character.isascii():
        return _SPECIAL.get(character, character)
    if character in _SYMBOLS:
        return _SYMBOLS[character]
    base, *marks = list(unicodedata.normalize("NFD", character))
    if marks and base.isalpha() and (shown := _known(base)) and all(mark in _ACCENTS for mark in marks):
        for mark in marks:
            shown = rf"\{_ACCENTS[mark]}{{{shown}}}"
        return shown
    plain = unicodedata.normalize("NFKC", character)
    parts = [_known(part) for part in plain] if plain != character else [None]
    if None in parts:
        return None
    script = _SCRIPTS.get(unicodedata.decomposition(character).partition(" ")[0])
    joined = "".join(map(str, parts))
    return rf"\{script}{{{joined}}}" if script else joined


def _characters(text: str) -> str:
    return unicodedata.normalize("NFC", printable(text))


def escape(text: str, *, unicode: bool = False, room: float = math.inf) -> str:
    """A character that the fonts lack is shown as its code point, or with `unicode` left to the engine.

    A word that is wider than `room` may be broken.
    """
    if isinstance(text, Numeral):
        return re.sub(r"(?<!e)-|<", r"$\g<0>$", text.replace("%", r"\%")).replace("inf", r"$\infty$")

    def one(character: str) -> str:
        if unicode and not character.isascii():
            return character
        return _known(character) or f"{{[}}U+{ord(character):04X}{{]}}"

    words = []
    for word in _characters(text).split(" "):
        pieces = [one(character) for character in word]
        words.append(_with_breaks(word, pieces, room) if width(word) > room else "".join(pieces))
    return re.sub(r"-(?=-)", "-{}", " ".join(words))  # Two hyphens would make a dash.


def _with_breaks(word: str, pieces: list[str], room: float) -> str:
    """Allow a line to end after punctuation, and wherever a stretch without any would not fit."""
    out = [pieces[0]]
    stretch = width(word[0])
    for previous, character, piece in zip(word, word[1:], pieces[1:]):
        if previous in ":_,/(." or stretch + width(character) > room:
            out.append(r"\allowbreak{}")
            stretch = 0.0
        out.append(piece)
        stretch += width(character)
    return "".join(out)


def width(text: str) -> float:
    """In em, and rather too much than too little."""
    if isinstance(text, Numeral):
        return sum(_FIGURE_WIDTHS.get(character, 0.5) for character in text)
    return sum(map(_character_width, _characters(text)))


@lru_cache(maxsize=4096)
def _character_width(character: str) -> float:
    if _known(character) is None:
        return _CODE_POINT_WIDTH
    parts = unicodedata.normalize("NFKD", character)  # A ligature or a Roman numeral is several letters.
    return sum(_WIDTHS.get(part, 0.8) for part in parts if not unicodedata.combining(part))
