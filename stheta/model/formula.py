"""A recursive-descent parser from formulas to SymPy. No text is ever evaluated as code."""

import math
import numbers
import re
from collections.abc import Mapping

import sympy

from stheta.errors import InputError, did_you_mean, quoted
from stheta.model import arithmetic
from stheta.model.tokens import Token, tokenize

MAX_DEPTH = 40
CONSTANTS = {"pi": sympy.pi, "π": sympy.pi}
_END = Token("end", "")


def parse(formula: object, names: Mapping[str, sympy.Expr]) -> sympy.Expr:
    """The expression that `formula`, a text or a bare number, spells in the given names."""
    text = as_text(formula)
    parser = _Parser(tokenize(text), names)
    try:
        return parser.formula()
    except InputError as error:
        raise InputError(f"in {quoted(text)}, {error.cause}") from None


def as_text(formula: object) -> str:
    if isinstance(formula, str):
        return formula
    if isinstance(formula, bool) or not isinstance(formula, numbers.Real):
        found = "nothing" if formula is None else quoted(formula)
        raise InputError(f"expected a number or a formula, but found {found}.")
    if isinstance(formula, numbers.Rational) and int(formula.numerator).bit_length() < 1300:
        return str(formula)
    if isinstance(formula, numbers.Rational) or not math.isfinite(formula):
        raise InputError(f"{quoted(formula)} is not a finite number. Give a finite one.")
    return repr(float(formula))


class _Parser:
    def __init__(self, tokens: list[Token], names: Mapping[str, sympy.Expr]) -> None:
        self.tokens = [*tokens, _END]
        self.position = 0
        self.names = {**CONSTANTS, **names}
        self.depth = 0

    @property
    def ahead(self) -> Token:
        return self.tokens[self.position]

    def take(self, *signs: str) -> str | None:
        if self.ahead.kind != "sign" or self.ahead.text not in signs:
            return None
        self.position += 1
        return self.tokens[self.position - 1].text

    def formula(self) -> sympy.Expr:
        value = self.sum()
        if self.ahead is not _END:
            raise self.unexpected()
        return value

    def sum(self) -> sympy.Expr:
        terms = [self.product()]
        while sign := self.take("+", "-"):
            terms.append(self.product() if sign == "+" else -self.product())
        return arithmetic.checked(sympy.Add(*terms)) if len(terms) > 1 else terms[0]

    def product(self) -> sympy.Expr:
        value = self.signed()
        divided = False
        while True:
            if sign := self.take("*", "/"):
                divided = sign == "/"
            elif not self.juxtaposed():
                return value
            elif divided:
                raise InputError("a/bc is ambiguous. Write (a/b)*c or a/(b*c).")
            factor = self.signed()
            value = arithmetic.checked(value / factor if divided else value * factor)

    def juxtaposed(self) -> bool:
        """Whether a factor follows with no sign between, as in 5x or x(1 - x)."""
        return self.ahead.kind == "name" or self.ahead.text in ("(", "√")

    def signed(self) -> sympy.Expr:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise InputError(f"it is nested more than {MAX_DEPTH} deep. Flatten it.")
        if sign := self.take("+", "-"):
            value = self.signed() if sign == "+" else -self.signed()
        else:
            value = self.atom()
            if self.take("^"):
                value = arithmetic.power(value, self.signed())
        self.depth -= 1
        return value

    def atom(self) -> sympy.Expr:
        token = self.ahead
        if self.take("("):
            return self.closed(self.sum())
        if self.take("√"):
            root = arithmetic.call("sqrt", [self.signed()])
            if self.juxtaposed() and self.tokens[self.position - 1].text != ")":
                raise InputError("it is unclear where √ ends. Write sqrt(...).")
            return root
        if token.kind not in ("number", "name"):
            raise self.unexpected()
        self.position += 1
        if token.kind == "number":
            return arithmetic.number(token.text)
        if token.text in self.names:
            return self.names[token.text]
        if token.text.lower() not in arithmetic.FUNCTIONS:
            raise self.unknown(token.text)
        if not self.take("("):
            raise InputError(f"{token.text} needs its argument in brackets: {token.text}(...).")
        arguments = [self.sum()]
        while self.take(","):
            arguments.append(self.sum())
        return self.closed(arithmetic.call(token.text.lower(), arguments))

    def closed(self, value: sympy.Expr) -> sympy.Expr:
        if self.ahead is _END:
            raise InputError("a bracket is never closed. Add ')'.")
        if not self.take(")"):
            raise self.unexpected()
        return value

    def unexpected(self) -> InputError:
        if self.ahead is _END:
            return InputError("a number or a name is missing at the end. Complete it.")
        if self.ahead.text == ",":
            return InputError(
                "the comma is ambiguous. Write decimals with a point (0.5), thousands without a "
                "separator (10000), and a list in square brackets ([1, 2])."
            )
        return InputError(f"{quoted(self.ahead.text)} is out of place. Check the signs before it.")

    def unknown(self, name: str) -> InputError:
        own = [known for known in self.names if known not in CONSTANTS]
        if not own:
            return InputError(f"{quoted(name)} is not a number. Write one like 0.01, 1/64 or 2^-8.")
        if name in ("t", "time"):
            return InputError(
                f"'{name}' looks like time, but invariant measures need an autonomous equation. "
                "Remove it, or declare it as a state or parameter."
            )
        if re.fullmatch(r"d(t|[WB]\w*)", name):
            return InputError(f"'{name}' does not belong here. Give only its coefficient.")
        callable_here = arithmetic.FUNCTIONS if self.ahead.text == "(" else ()
        hint = did_you_mean(name, [*own, "pi", *callable_here])
        if name == "e":
            hint = "Write exp(...) for the exponential."
        return InputError(f"{quoted(name)} is not a state, a parameter or a function. {hint}")
