"""A recursive-descent parser from a formula's text to its tree. No text is ever run as code."""

from collections.abc import Container
from functools import cached_property
from typing import NamedTuple

from stheta.errors import InputError, quoted
from stheta.model import arithmetic
from stheta.model.tokens import ADVICE, Token, tokenize

MAX_DEPTH = 40
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_END = Token("end", "")


class _Node(NamedTuple):
    kind: str
    text: str = ""
    parts: tuple["Node", ...] = ()


class Node(_Node):
    """
    number, name: its text.                   indexed: a name, and its indices.
    call: a function, and its arguments.      range: an index, if any, and its two ends.
    terms, factors, comparison: the parts, and the signs between them with spaces between.
    negative, brackets, power: their parts.   caller: a name that a bracket follows.
    """

    @cached_property
    def names(self) -> frozenset[str]:
        own = {self.text} if self.kind in ("name", "caller", "indexed") else set()
        return frozenset(own).union(*(part.names for part in self.parts))

    @property
    def signs(self) -> list[str]:
        return self.text.split()


def read(text: str, declared: Container[str]) -> Node:
    """The user's own names come before those of the functions."""
    parser = _Parser(tokenize(text), declared)
    try:
        tree = parser.comparison()
        if parser.ahead is not _END:
            raise parser.unexpected()
    except InputError as error:
        raise InputError(f"in {quoted(text)}, {error.cause}") from None
    return tree


class _Parser:
    def __init__(self, tokens: list[Token], declared: Container[str]) -> None:
        self.tokens, self.declared = [*tokens, _END, _END], declared
        self.position = self.depth = 0

    @property
    def ahead(self) -> Token:
        return self.tokens[self.position]

    def take(self, *signs: str) -> str | None:
        if self.ahead.kind != "sign" or self.ahead.text not in signs:
            return None
        self.position += 1
        return self.tokens[self.position - 1].text

    def comparison(self) -> Node:
        signs, parts = [], [self.sum()]
        while sign := self.take(*COMPARISONS):
            signs.append(sign)
            parts.append(self.sum())
        return Node("comparison", " ".join(signs), tuple(parts)) if signs else parts[0]

    def sum(self) -> Node:
        signs, parts = [], [self.product()]
        while sign := self.take("+", "-"):
            signs.append(sign)
            parts.append(self.product())
        return Node("terms", " ".join(signs), tuple(parts)) if signs else parts[0]

    def product(self) -> Node:
        signs, parts = ["*"], [self.signed()]
        while (sign := self.take("*", "/")) or self.juxtaposed():
            if not sign and signs[-1] == "/":
                raise InputError("a/bc is ambiguous. Write (a/b)*c or a/(b*c).")
            signs.append(sign or "*")
            parts.append(self.signed())
        return Node("factors", " ".join(signs[1:]), tuple(parts)) if signs[1:] else parts[0]

    def juxtaposed(self) -> bool:
        """Whether a factor follows with no sign between, as in 5x or x(1 - x)."""
        return self.ahead.kind == "name" or self.ahead.text in ("(", "√")

    def signed(self) -> Node:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise InputError(f"it is nested more than {MAX_DEPTH} deep. Flatten it.")
        if sign := self.take("+", "-"):
            tree = self.signed() if sign == "+" else Node("negative", "", (self.signed(),))
        else:
            tree = self.atom()
            if self.take("^"):
                tree = Node("power", "", (tree, self.signed()))
        self.depth -= 1
        return tree

    def atom(self) -> Node:
        kind, text = self.ahead
        if self.take("("):
            inner = self.comparison()
            self.close(")")
            return Node("brackets", "", (inner,))
        if self.take("√"):
            root = Node("call", "sqrt", (self.signed(),))
            if self.juxtaposed() and self.tokens[self.position - 1].text != ")":
                raise InputError("it is unclear where √ ends. Write sqrt(...).")
            return root
        if kind not in ("number", "name"):
            raise self.unexpected()
        self.position += 1
        return Node("number", text) if kind == "number" else self.after_name(text)

    def after_name(self, name: str) -> Node:
        if name not in self.declared and name.lower() in arithmetic.FUNCTIONS:
            if self.take("("):
                return Node("call", name.lower(), self.arguments(")"))
            if name.lower() in arithmetic.RESERVED:
                raise InputError(f"{name} needs its argument in brackets: {name}(...).")
        indices: tuple[Node, ...] = ()
        while self.take("["):
            indices += self.arguments("]")
        if indices:
            return Node("indexed", name, indices)
        return Node("caller" if self.ahead.text == "(" else "name", name)

    def arguments(self, closing: str) -> tuple[Node, ...]:
        parts = [self.argument()]
        while self.take(","):
            parts.append(self.argument())
        self.close(closing)
        return tuple(parts)

    def argument(self) -> Node:
        index = ""
        if self.ahead.kind == "name" and self.tokens[self.position + 1].text == "=":
            index, self.position = self.ahead.text, self.position + 2
        first = self.comparison()
        if self.take(".."):
            return Node("range", index, (first, self.sum()))
        if index:
            raise InputError(f"write a range as {index}=1..N, and an equality with ==.")
        return first

    def close(self, bracket: str) -> None:
        if self.ahead is _END:
            raise InputError(f"a bracket is never closed. Add '{bracket}'.")
        if not self.take(bracket):
            raise self.unexpected()

    def unexpected(self) -> InputError:
        if self.ahead is _END:
            return InputError("a number or a name is missing at the end. Complete it.")
        if self.ahead.text == ",":
            return InputError(
                "the comma is ambiguous. Write decimals with a point (0.5), thousands without a "
                "separator (10000), and a list in square brackets ([1, 2])."
            )
        advice = ADVICE.get(self.ahead.text, "Check the signs before it.")
        return InputError(f"{quoted(self.ahead.text)} is out of place. {advice}")
