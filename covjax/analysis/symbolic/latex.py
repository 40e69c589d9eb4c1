"""Expression trees as LaTeX that needs only amsmath."""

import re
import unicodedata
from collections.abc import Mapping

from covjax.model.syntax import Across, Call, Compare, Name, Node, Number, Power, Product, Sum

_LOWER = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon "
    "phi chi psi omega"
)
_UPPER = "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
GREEK = {
    name: unicodedata.lookup(
        f"GREEK {'SMALL' if name.islower() else 'CAPITAL'} LETTER {name.upper().replace('LAMBDA', 'LAMDA')}"
    )
    for name in f"{_LOWER} {_UPPER}".split()
}
_COMMANDS = {**{name: name for name in GREEK}, **{letter: name for name, letter in GREEK.items()}}
_PARTS = re.compile(r"(_*[^_]*?)(?:([0-9]+)|_(.+))?", re.DOTALL)
_OPERATORS = {"<": "<", "<=": r"\leq", ">": ">", ">=": r"\geq", "==": "=", "!=": r"\neq"}
_NAMED_BY_LATEX = ("exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh", "min", "max")
# Longer than this, brackets do not stretch and a fraction is written in line, so that the line can break.
_LONG = 260


def name_latex(name: str) -> str:
    """`beta1` as a Greek letter with a subscript, and `lambda_S` likewise."""
    match = _PARTS.fullmatch(name)
    base, subscript = (match[1], match[2] or match[3]) if match else (name, None)
    return _word(base) + (f"_{{{_word(subscript)}}}" if subscript else "")


def _word(word: str) -> str:
    if command := _COMMANDS.get(unicodedata.normalize("NFKC", word)):
        return f"\\{command}"
    if word.isascii() and (word.isdigit() or (len(word) == 1 and word.isalpha())):
        return word
    return "\\text{" + word.replace("_", r"\_") + "}"


def to_latex(tree: Node, names: Mapping[str, str] | None = None) -> str:
    """`names` has LaTeX for any name that is not to be typeset by the usual rule."""

    def within(node: Node, *looser: type) -> str:
        return _bracketed(write(node)) if isinstance(node, looser) else write(node)

    def product(parts: list[Node]) -> str:
        text = write(parts[0]) if len(parts) == 1 else within(parts[0], Sum, Across) if parts else "1"
        for place, part in enumerate(parts[1:], 2):
            # A summation reaches to the end of its term.
            factor = within(part, Sum) if place == len(parts) else within(part, Sum, Across)
            text += (r" \cdot " if factor[0].isdigit() else r"\,") + factor
        return text

    def write(node: Node) -> str:
        match node:
            case Number(value):
                mantissa, _, power = repr(value).removesuffix(".0").partition("e")
                return rf"{mantissa} \times 10^{{{int(power)}}}" if power else mantissa
            case Name(name):
                return (names or {}).get(name) or name_latex(name)
            case Sum(terms):
                text = "".join(f" {'+' if sign > 0 else '-'} {within(term, Sum)}" for sign, term in terms)
                return text[3:] if terms[0][0] > 0 else "-" + text[3:]
            case Product(factors):
                above, below = ([part for power, part in factors if power == side] for side in (1, -1))
                if not below:
                    return product(above)
                top, bottom = product(above), product(below)
                if max(len(top), len(bottom)) > _LONG:
                    return rf"{_bracketed(top)} / {_bracketed(bottom)}"
                return rf"\frac{{{top}}}{{{bottom}}}"
            case Power(base, exponent):
                plain = isinstance(base, Name) or (isinstance(base, Number) and "e" not in repr(base.value))
                return (
                    f"{{{write(base)}}}^{{{write(exponent)}}}"
                    if plain
                    else _power(write(base), write(exponent))
                )
            case Compare(operator, left, right):
                return rf"\left[{write(left)} {_OPERATORS[operator]} {write(right)}\right]"
            case Across("sum", (term,), indices):
                return rf"\sum_{{{','.join(indices)}}} {within(term, Sum)}"
            case Call("sqrt", (argument,)):
                inside = write(argument)
                return _power(inside, "1/2") if len(inside) > _LONG else rf"\sqrt{{{inside}}}"
            case Call("abs", (argument,)):
                return rf"\left|{write(argument)}\right|"
            case Call("where", (test, then, otherwise)):
                condition = write(test).removeprefix(r"\left[").removesuffix(r"\right]")
                condition = condition if isinstance(test, Compare) else rf"{write(test)} \neq 0"
                return _bracketed(
                    rf"{write(then)} \text{{ if }} {condition} \text{{, else }} {write(otherwise)}"
                )
            case Call(function, arguments):
                name = f"\\{function}" if function in _NAMED_BY_LATEX else rf"\operatorname{{{function}}}"
                return name + _bracketed(r",\ ".join(map(write, arguments)))
        raise TypeError(node)

    return write(tree)


def _power(base: str, exponent: str) -> str:
    return f"{_bracketed(base)}^{{{exponent}}}"


def _bracketed(latex: str) -> str:
    tall = r"\frac" in latex and len(latex) <= _LONG
    return rf"\left({latex}\right)" if tall else f"({latex})"
