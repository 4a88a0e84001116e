"""The equation as MathML, which browsers typeset with no script and no network."""

from typing import Any

import sympy
from markupsafe import Markup
from sympy.printing.mathml import MathMLPresentationPrinter

from stheta.model.sde import SDE

_D = '<mspace width="0.2em"/><mi mathvariant="normal">d</mi>'


class _Printer(MathMLPresentationPrinter):
    def _print_Float(self, number: sympy.Float) -> Any:
        element = self.dom.createElement("mn")
        element.appendChild(self.dom.createTextNode(f"{float(number):.15g}"))
        return element


def _mathml(expression: sympy.Expr) -> str:
    """Names hold only letters, digits and underscores, so the printer's output is safe markup."""
    decimals = {
        number: sympy.Float(number, 15)
        for number in expression.atoms(sympy.Rational)
        if number.q > 4 and 10**400 % number.q == 0
    }
    printer = _Printer({"order": "rev-lex", "ln_notation": True})
    return printer.doprint(expression.xreplace(decimals)).replace("<mo>-</mo>", "<mo>−</mo>")


def _factor(expression: sympy.Expr) -> str:
    if expression == 1:
        return ""
    if expression.is_Add or expression.could_extract_minus_sign():
        return f"<mrow><mo>(</mo>{_mathml(expression)}<mo>)</mo></mrow>"
    return _mathml(expression)


def typeset(sde: SDE) -> tuple[list[Markup], list[Markup]]:
    """A line for each state, and an equality for each parameter."""
    drift, noise, parameters = sde.as_written()
    product = "<mo>∘</mo>" if sde.calculus == "stratonovich" else ""
    lines = []
    for symbol, b, row in zip(sde.symbols, drift, noise, strict=True):
        terms = [f"{_factor(b)}{_D}<mi>t</mi>"] if b != 0 else []
        for j, g in enumerate(row, start=1):
            motion = f"<msub><mi>W</mi><mn>{j}</mn></msub>" if sde.d > 1 else "<mi>W</mi>"
            terms += [f"{_factor(g)}{product}{_D}{motion}"] if g != 0 else []
        lines.append(f"{_D}{_mathml(symbol)}<mo>=</mo>{'<mo>+</mo>'.join(terms) or '<mn>0</mn>'}")
    given = [f"{_mathml(sympy.Symbol(k))}<mo>=</mo>{_mathml(v)}" for k, v in parameters.items()]
    return [Markup(f"<math>{x}</math>") for x in lines], [
        Markup(f"<math>{x}</math>") for x in given
    ]
