"""From expression trees to MathML. SBML keeps truth values apart from numbers, and a study does not."""

from collections.abc import Mapping
from xml.etree.ElementTree import Element

from covjax.core.errors import InputError
from covjax.model.syntax import Call, Compare, Name, Node, Number, Power, Product, Sum
from covjax.sbml.trees import ZERO, is_condition, minus, over, times

_RELATIONS = {"<": "lt", "<=": "leq", ">": "gt", ">=": "geq", "==": "eq", "!=": "neq"}
_TRIGONOMETRY = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_FUNCTIONS = {
    **{name: name for name in (*_TRIGONOMETRY, "exp", "abs", "floor", "factorial", "min", "max")},
    **{f"a{name}": f"arc{name}" for name in _TRIGONOMETRY},
    "log": "ln",
    "log10": "log",
    "sqrt": "root",
    "ceil": "ceiling",
}
_TIME = {"encoding": "text", "definitionURL": "http://www.sbml.org/sbml/symbols/time"}


def element(tag: str, *children: Element, text: str | None = None, **attributes: str) -> Element:
    made = Element(tag, attributes)
    made.extend(children)
    made.text = text
    return made


class MathWriter:
    """`ids` has SBML's id for each name."""

    def __init__(self, ids: Mapping[str, str]) -> None:
        self._ids = ids

    def math(self, tree: Node, *, condition: bool = False) -> Element:
        content = self._condition(tree) if condition else self._number(tree)
        return element("math", content, xmlns="http://www.w3.org/1998/Math/MathML")

    def _condition(self, node: Node) -> Element:
        match node:
            case Compare(operator, left, right):
                return _apply(_RELATIONS[operator], self._number(left), self._number(right))
            case Product(factors) if is_condition(node):
                return _apply("and", *(self._condition(factor) for _, factor in factors))
        return self._condition(Compare("!=", node, ZERO))

    def _number(self, node: Node) -> Element:
        match node:
            case Number(value):
                mantissa, _, exponent = repr(float(value)).removesuffix(".0").partition("e")
                if not exponent:
                    return element("cn", text=mantissa)
                separator = Element("sep")
                separator.tail = str(int(exponent))
                return element("cn", separator, text=mantissa, type="e-notation")
            case Name("t"):
                return element("csymbol", text="time", **_TIME)
            case Name(name):
                return element("ci", text=self._ids[name])
            case Sum(terms):
                gains, losses = ([self._number(x) for sign, x in terms if sign == side] for side in (1, -1))
                both = [_joined("plus", side) for side in (gains, losses) if side]
                return _apply("minus", *both) if losses else both[0]
            case Product(factors):
                top, bottom = ([self._number(x) for power, x in factors if power == side] for side in (1, -1))
                quotient = _joined("times", top or [element("cn", text="1")])
                return _apply("divide", quotient, _joined("times", bottom)) if bottom else quotient
            case Power(base, exponent):
                return _apply("power", self._number(base), self._number(exponent))
            case Compare():
                return self._number(Call("where", (node, Number(1.0), ZERO)))
            case Call("where"):
                pieces = []
                while isinstance(node, Call) and node.function == "where":
                    test, then, node = node.arguments
                    pieces.append(element("piece", self._number(then), self._condition(test)))
                return element("piecewise", *pieces, element("otherwise", self._number(node)))
            case Call("mod", (x, by)):  # SBML's `rem` differs below zero
                return self._number(minus(x, times(by, Call("floor", (over(x, by),)))))
            case Call(function, arguments) if function in _FUNCTIONS:
                return _apply(_FUNCTIONS[function], *map(self._number, arguments))
        raise InputError(f"SBML has no {getattr(node, 'function', 'such operation')}. Write it another way.")


def _apply(operator: str, *operands: Element) -> Element:
    return element("apply", Element(operator), *operands)


def _joined(operator: str, operands: list[Element]) -> Element:
    return _apply(operator, *operands) if operands[1:] else operands[0]
