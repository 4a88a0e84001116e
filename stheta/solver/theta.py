"""The theta step for a vector of paths: Newton's method on y - θh b(y) = c."""

import operator
from collections.abc import Sequence
from functools import reduce
from typing import Any

from stheta.model.sde import SDE
from stheta.solver import linear
from stheta.solver.coefficients import Coefficients
from stheta.solver.lanes import WORD, Lanes, Simd, Variables
from stheta.solver.limits import BLOCK, ROUNDING, TOLERANCE, UNDERFLOW

_MAX_SWEEPS = 40


def emit_steps(
    sde: SDE, implicit: bool, simd: Simd, state: Any, noise: Any, work: Any, count: Any
) -> Any:
    """Take up to `count` steps, and return how many went well for every living path.

    `state` holds n rows of BLOCK, then room for as many again. A step that leaves some path
    unsolved ends the call: that path is NaN, and the second half holds the states before the step.
    `noise` holds d rows of BLOCK for each step. `work` starts with θh and (1 - θ)h.
    """
    builder, n = simd.builder, sde.n
    weight, explicit_weight = (simd.lanes(builder.load(simd.address(work, i))) for i in (0, 1))
    position = Variables([simd.load(state, i * BLOCK) for i in range(n)])
    drift = Variables(Coefficients(sde, position.get()).drift())
    with simd.loop(0, count) as step:
        x = position.get()
        row = simd.address(noise, builder.mul(step.index, WORD(sde.d * BLOCK)))
        increments = [simd.load(row, j * BLOCK) for j in range(sde.d)]
        moved = [explicit_weight.fma(b, xi) for b, xi in zip(drift.get(), x, strict=True)]
        known = Coefficients(sde, x).add_noise(moved, increments)
        dead = ~x[0].is_number()
        if implicit:
            newton = _Newton(sde, weight, known, position, drift, simd.address(work, 8))
            solved = newton.solve(dead)
            solved = solved & Coefficients(sde, position.get()).side().equals(
                Coefficients(sde, x).side()
            )
        else:
            position.set(known)
            drift.set(Coefficients(sde, known).drift())
            solved = _all([value.is_finite() for value in known])
        with simd.if_any(~(solved | dead)):
            for i, value in enumerate(position.get()):
                simd.store((solved & ~dead).choose(value, float("nan")), state, i * BLOCK)
                simd.store(x[i], state, (n + i) * BLOCK)
            builder.ret(step.index)
    for i, value in enumerate(position.get()):
        simd.store(value, state, i * BLOCK)
    return count


def _all(flags: Sequence[Lanes]) -> Lanes:
    return reduce(operator.and_, flags)


class _Newton:
    """Iterates from the last state. Each path freezes when it alone has converged."""

    def __init__(
        self,
        sde: SDE,
        weight: Lanes,
        known: list[Lanes],
        position: Variables,
        drift: Variables,
        work: Any,
    ) -> None:
        self.sde, self.weight, self.known, self.work = sde, weight, known, work
        self.position, self.drift = position, drift

    def solve(self, dead: Lanes) -> Lanes:
        simd = self.weight.simd
        # Two sweeps go untested: nearly every step needs them, and they leave small steps, whose
        # errors add up, far inside the tolerance. One solves a linear equation.
        is_linear = all(entry.is_number for entry in self.sde.jacobian.values())
        with simd.loop(0, 1 if is_linear else 2):
            self.sweep(None)
        done = Variables([dead | self.converged(None)])
        with simd.if_any(~done.get()[0], likely=None), simd.loop(0, _MAX_SWEEPS) as loop:
            at = self.sweep(done.get()[0])
            done.set([done.get()[0] | self.converged(None)])
            with simd.if_any(~done.get()[0]):
                done.set([done.get()[0] | self.converged(at)])
            with simd.builder.if_then(simd.builder.not_(simd.any(~done.get()[0]))):
                loop.do_break()
        return done.get()[0]

    def residual(self) -> list[Lanes]:
        parts = zip(self.position.get(), self.drift.get(), self.known, strict=True)
        return [(-self.weight).fma(b, y - c) for y, b, c in parts]

    def sweep(self, frozen: Lanes | None) -> Coefficients:
        old = self.position.get()
        change = linear.solve(Coefficients(self.sde, old), self.weight, self.residual(), self.work)
        new = [y - delta for y, delta in zip(old, change, strict=True)]
        if frozen is not None:
            new = [frozen.choose(*pair) for pair in zip(old, new, strict=True)]
        at = Coefficients(self.sde, new)
        self.position.set(new)
        self.drift.set(at.drift())
        return at

    def converged(self, with_rounding: Coefficients | None) -> Lanes:
        flags = []
        for i, (y, r) in enumerate(zip(self.position.get(), self.residual(), strict=True)):
            allowed = (abs(y) + abs(self.known[i])).fma(TOLERANCE, UNDERFLOW)
            if with_rounding is not None:
                noise = with_rounding.rounding(self.sde.b[i]) * (self.weight * ROUNDING)
                allowed = allowed + noise.is_finite().choose(noise, 0)
            flags.append(abs(r) < allowed)
        return _all(flags)


def emit_probe(sde: SDE, simd: Simd, point: Any, result: Any, work: Any, _: Any) -> Any:
    """Everything the safeguarded solver asks about one point, which is followed by ΔW.

    `result` gets b, its rounding bound, g ΔW, the side of the poles, and whether the point is
    outside the domain. `work` gets the Jacobian.
    """
    at = Coefficients(sde, [simd.load(point, i) for i in range(sde.n)])
    increments = [simd.load(point, sde.n + j) for j in range(sde.d)]
    drift, noise = at.drift(), at.add_noise([simd.lanes(0)] * sde.n, increments)
    outside = at.outside_domain().choose(1, 0)
    for index, value in enumerate([*drift, *map(at.rounding, sde.b), *noise, at.side(), outside]):
        simd.store(value, result, index)
    linear.store_jacobian(at, simd.lanes(1), work)
    return WORD(0)
