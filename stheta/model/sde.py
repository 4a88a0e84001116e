"""The equation dX = b(X) dt + g(X) dW."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import sympy

from stheta.errors import InputError, at, quoted
from stheta.model import values
from stheta.model.derivative import gradient
from stheta.model.formula import as_text, parse
from stheta.model.numeric import evaluate
from stheta.model.stable import stable

MAX_STATES = 256
MAX_NOISES = 256
MAX_MODEL_CHARACTERS = 400_000
CLAIMABLE = ("L", "q", "l1", "beta", "l2", "c1", "alpha")
_SPELLINGS = {"β": "beta", "α": "alpha", "itô": "ito", "itō": "ito"}


class SDE:
    """An autonomous SDE with n states and d noises, from formulas.

    Parameters
    ----------
    state : the names of the states.
    drift : one formula for each state.
    diffusion : one formula for each state (diagonal noise), or the n rows of an n × d matrix.
    parameters : numbers by name, for use in the formulas.
    calculus : "ito", or "stratonovich", which is converted to the Itô form symbolically.
    constants : claims about L, q, l1, beta, l2, c1 and alpha, for `check_assumptions`.

    The attributes `b` (n expressions) and `g` (n rows of d) are the Itô coefficients in `symbols`,
    with the parameters put in as exact numbers.
    """

    def __init__(
        self,
        state: Any,
        drift: Any,
        diffusion: Any,
        parameters: Any = None,
        calculus: str = "ito",
        constants: Any = None,
    ) -> None:
        with at("state"):
            self.state = _read_state(state)
        self.n = len(self.state)
        self.symbols = tuple(sympy.Symbol(name, real=True) for name in self.state)
        with at("parameters"):
            self._parameters = values.mapping(parameters, values.variable_name)
            self._names = dict(zip(self.state, self.symbols, strict=True))
            for name, value in self._parameters.items():
                with at(name):
                    if name in self._names:
                        raise InputError(f"'{name}' is a state too. Rename one of them.")
                    self._names[name] = parse(value, {})
        with at("drift"):
            self._drift = self._per_state(values.each(drift, as_text), "formulas")
        with at("diffusion"):
            self._diffusion = self._read_diffusion(diffusion)
        if len(str(self._drift)) + len(str(self._diffusion)) > MAX_MODEL_CHARACTERS:
            raise InputError(f"the formulas exceed {MAX_MODEL_CHARACTERS:,} characters in all.")
        with at("drift"):
            self.b = tuple(values.each(self._drift, self.expression))
        with at("diffusion"):
            rows = values.each(self._diffusion, lambda row: values.each(row, self.expression))
        self.g = tuple(map(tuple, rows)) if values.is_list(self._diffusion[0]) else _diagonal(rows)
        self.d = len(self.g[0])
        with at("calculus"):
            self.calculus = _word(calculus, ("ito", "stratonovich"))
        if self.calculus == "stratonovich":
            self.b = tuple(b + self._ito_correction(i) for i, b in enumerate(self.b))
        with at("constants"):
            self.constants = _read_constants(constants)
        self.derived: dict[Any, Any] = {}  # what other layers work out from it, and keep

    def expression(self, formula: object) -> sympy.Expr:
        """A formula in this equation's states and parameters."""
        return parse(formula, self._names)

    def as_written(self) -> tuple[list[sympy.Expr], list[list[sympy.Expr]], dict[str, sympy.Expr]]:
        """For display: the drift and noise rows with parameters by name, and their values."""
        names = {name: sympy.Symbol(name, real=True) for name in self._names}
        rows = [[parse(entry, names) for entry in values.as_list(row)] for row in self._diffusion]
        matrix = rows if values.is_list(self._diffusion[0]) else list(map(list, _diagonal(rows)))
        parameters = {name: self._names[name] for name in sorted(self._parameters)}
        return [parse(formula, names) for formula in self._drift], matrix, parameters

    @cached_property
    def jacobian(self) -> dict[tuple[int, int], sympy.Expr]:
        """The entries ∂b_i/∂x_j that are not zero, by (i, j)."""
        return {
            (i, j): entry
            for i, b in enumerate(self.b)
            for j, entry in gradient(stable(b), self.symbols).items()
        }

    def _values(self, expressions: Iterable[sympy.Expr], points: np.ndarray) -> np.ndarray:
        return evaluate([stable(each) for each in expressions], self.symbols, points)

    def drift_at(self, points: np.ndarray) -> np.ndarray:
        """The Itô drift, shaped (..., n), at points shaped (..., n)."""
        return self._values(self.b, points)

    def diffusion_at(self, points: np.ndarray) -> np.ndarray:
        """The noise matrix, shaped (..., n, d), at points shaped (..., n)."""
        flat = self._values((entry for row in self.g for entry in row), points)
        return flat.reshape(*flat.shape[:-1], self.n, self.d)

    def to_dict(self) -> dict[str, Any]:
        """Arguments, as plain text, that build this equation again."""
        return {
            "state": list(self.state),
            "drift": self._drift,
            "diffusion": self._diffusion,
            "parameters": {name: as_text(v) for name, v in sorted(self._parameters.items())},
            "calculus": self.calculus,
            "constants": {name: str(value) for name, value in self.constants.items()},
        }

    @cached_property
    def _canonical(self) -> str:
        """The same text for two equations just when they parse to the same dynamics."""
        noise = [(i, j, g) for i, row in enumerate(self.g) for j, g in enumerate(row) if g != 0]
        return sympy.srepr((self.symbols, self.b, self.d, noise), order="none")

    def __repr__(self) -> str:
        given = ", ".join(f"{key}={value!r}" for key, value in self.to_dict().items() if value)
        return f"SDE({given})"

    def _per_state(self, items: list[Any], what: str) -> list[Any]:
        if len(items) != self.n:
            raise InputError(
                f"found {len(items)} {what} for {self.n} state(s). Give one for each state. "
                "In a list, a comma outside quotes starts a new item."
            )
        return items

    def _read_diffusion(self, diffusion: object) -> list[Any]:
        items = values.as_list(diffusion)
        if not any(map(values.is_list, items)):
            return self._per_state(values.each(items, as_text), "formulas (diagonal noise)")
        rows = self._per_state(values.each(items, lambda row: values.each(row, as_text)), "rows")
        if not all(map(values.is_list, items)) or len({len(row) for row in rows}) > 1:
            raise InputError("the rows differ in length. Give each row one entry for each noise.")
        if len(rows[0]) > MAX_NOISES:
            raise InputError(f"there are more than {MAX_NOISES} noises. Use fewer.")
        return rows

    def _ito_correction(self, i: int) -> sympy.Expr:
        terms = (
            slope * self.g[k][j]
            for j, entry in enumerate(self.g[i])
            for k, slope in gradient(entry, self.symbols).items()
        )
        return sympy.Add(*terms) / 2


def fingerprint(sde: SDE) -> str:
    """What a simulation depends on: spacing, parameter names and claims play no part."""
    return sde._canonical


def require_sde(sde: object) -> SDE:
    if not isinstance(sde, SDE):
        raise InputError(f"expected a stheta.SDE, but found {quoted(sde)}.", ("sde",))
    return sde


def _diagonal(rows: list[list[sympy.Expr]]) -> tuple[tuple[sympy.Expr, ...], ...]:
    size = range(len(rows))
    return tuple(tuple(rows[i][0] if i == j else sympy.S.Zero for j in size) for i in size)


def _word(value: object, known: tuple[str, ...]) -> str:
    return values.choice(_SPELLINGS.get(values.plain(str(value)).lower(), value), known)


def _read_state(state: object) -> tuple[str, ...]:
    names = values.each(state, values.variable_name)
    if len(names) > MAX_STATES:
        raise InputError(f"there are more than {MAX_STATES} states. Use fewer.")
    for index, name in enumerate(names):
        if name in names[:index]:
            raise InputError(f"'{name}' is given twice. Keep one.", (index,))
    return tuple(names)


def _read_constants(constants: object) -> dict[str, sympy.Rational]:
    claims = {}
    for name, value in sorted(values.mapping(constants, lambda k: _word(k, CLAIMABLE)).items()):
        with at(name):
            claim = parse(value, {})
            if not claim.is_Rational:
                raise InputError("claims are checked exactly. Give a decimal or a fraction.")
            lowest = 1 if name in ("q", "l1", "l2") else 0
            closed = name in ("l1", "l2")
            if claim < lowest or (claim == lowest and not closed):
                raise InputError(f"the theory needs {name} {'>=' if closed else '>'} {lowest}.")
        claims[name] = claim
    return claims
