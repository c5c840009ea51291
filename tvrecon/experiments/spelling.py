"""Values and labels as text: plain, for Markdown, for LaTeX, and for Matplotlib."""

from __future__ import annotations

import functools
import re
import unicodedata
from collections.abc import Callable, Mapping
from typing import Any

from matplotlib.mathtext import MathTextParser

from tvrecon.evaluation.sheets import literal

_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
_LATEX |= {sign: f"{{{sign}}}" for sign in "[]*"} | {sign: "\\" + sign for sign in "&%$#_{}"}
_LATEX |= {"±": r"$\pm$", "≥": r"$\geq$", "≤": r"$\leq$", "×": r"$\times$", "µ": r"$\mu$"}
_LATEX |= {
    letter: "$\\" + unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda") + "$"
    for letter in "αβγδεζηθικλμνξπρστυφχψω"
}
_SYMBOLS = {"mu": r"\mu", "epsilon": r"\varepsilon"}
_SYMBOLS |= {f"{name}0": rf"\{name}_0" for name in ("beta", "gamma", "sigma", "tau")}
# Between dollars that touch it, so that "$5 or $6" is none; or a symbol's name before its value.
_FORMULA = re.compile(rf"\$(?!\s)([^$]+)(?<!\s)\$(?!\d)|\b({'|'.join(_SYMBOLS)})(?= ?=)")
_LONGEST_FORMULA = 200  # characters. The parser's time grows quickly with the length.


def spelled(value: Any) -> str:
    """A field's value as one would type it."""
    if isinstance(value, tuple | list):
        return f"[{', '.join(map(spelled, value))}]"
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return (
        {None: "null", True: "true", False: "false"}[value]
        if value is None or isinstance(value, bool)
        else str(value)
    )


def settings_text(fields: Mapping[str, Any]) -> str:
    return ", ".join(f"{key} = {spelled(value)}" for key, value in fields.items())


def markdown_text(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|#!&~$])", r"\\\1", " ".join(text.split()))


def latex_text(text: str) -> str:
    def escaped(words: str) -> str:
        return "".join(_LATEX.get(sign, sign) for sign in words if sign.isprintable())

    return _with_formulas(unicodedata.normalize("NFC", " ".join(text.split())), escaped)


def figure_text(text: str) -> str:
    return _with_formulas(text, literal)


def _with_formulas(text: str, escaped: Callable[[str], str]) -> str:
    parts, end = [], 0
    for match in _FORMULA.finditer(text):
        formula = match[1] or _SYMBOLS[match[2]]
        if _is_only_maths(formula):
            parts += [escaped(text[end : match.start()]), f"${formula}$"]
            end = match.end()
    return "".join(parts) + escaped(text[end:])


@functools.cache
def _is_only_maths(formula: str) -> bool:
    """Matplotlib knows TeX's symbols and none of its commands, so what it reads can do no harm."""
    is_plain = formula.isascii() and formula.isprintable() and len(formula) <= _LONGEST_FORMULA
    # It would let through what TeX reads as a comment or a character's code, and any \text.
    if not is_plain or re.search(r"[%#&~]|\^\^|\\\\|\\text|\\operatorname", formula):
        return False
    try:
        MathTextParser("path").parse(f"${formula}$")
    except (ValueError, RecursionError):
        return False
    return True
