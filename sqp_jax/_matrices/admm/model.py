"""ADMM on the *model*: the problem with the cones linearised, and the box kept exact.

A *move* is a change in the ADMM state since the last decomposition. It is measured in multiples of
the present step's length, so single precision is enough at any accuracy.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._jax.control import batch_maximum, repeat, while_loop
from sqp_jax._jax.devices import by_platform
from sqp_jax._jax.reductions import Norm, at_once
from sqp_jax._jax.trees import Node, add_scaled, positive_or, select, to_float32, zeros_like
from sqp_jax._linalg.anderson import Anderson
from sqp_jax._matrices.admm.constraint import BasePoint, Model, Shift
from sqp_jax._matrices.admm.entries import Round, box_step
from sqp_jax._matrices.admm.problem import NearnessProblem
from sqp_jax._matrices.sets import Groups

# The past steps that Anderson's method remembers. More would save few steps, and reading them is a
# large part of each step's cost.
_MEMORY = 3


class LinearModel(Node):
    """The model of each kind of constraint, and of X, which couples them."""

    kinds: tuple[Model, ...]
    # X before any move, and its derivative with respect to the constraints' pull.
    shift: Shift
    gain: Array
    groups: Groups | None

    @classmethod
    def at(cls, problem: NearnessProblem, found: Round, damping: Array) -> Self:
        """The model around a round's X, which may have been found with another beta."""
        box, x = box_step(problem, found.splits, found.beta), found.box.x
        unit = positive_or(found.norms.step, 1)
        ends = [end - x for end in (box.free, *problem.box.domain._bounds(x))]
        ends, steps = to_float32(
            jax.tree.map(lambda v: v * (1 / unit), (ends, found.steps(problem)))
        )
        kinds = tuple(
            split.model(problem, found.box, BasePoint(unit, step, to_float32(damping)))
            for split, step in zip(found.splits, steps, strict=True)
        )
        return cls(kinds, Shift(*ends), to_float32(box.gain), problem.groups)

    @property
    def unit(self) -> Array:
        return self.kinds[0].base.unit

    def plain(self) -> tuple[Any, Array]:
        """The ADMM step from the present point, with no model, and its length."""
        steps = tuple(kind.plain(self.shift) for kind in self.kinds)
        return steps, self.unit * at_once(Norm(steps))[0].astype(self.unit.dtype)

    def at_rest(self) -> tuple[Any, Any]:
        """The result of `after` for a move of zero, which needs no products."""
        still = zeros_like(tuple(kind.base.step for kind in self.kinds))
        return self._advance(still, still, self.shift)

    def after(self, moves: Any) -> tuple[Any, Any]:
        """The ADMM step at the end of these moves, and the moves that it leads to."""
        responses = [kind.respond(move) for kind, move in zip(self.kinds, moves, strict=True)]
        parts = zip(self.kinds, moves, responses, strict=True)
        pull = sum(kind.pull(move, response) for kind, move, response in parts)
        pull = pull if self.groups is None else self.groups.mean(jnp.asarray(pull))
        shift = self.shift._with(free=self.shift.free + self.gain * pull)
        return self._advance(moves, responses, shift)

    def _advance(self, moves: Any, responses: Any, shift: Shift) -> tuple[Any, Any]:
        steps, successors = [], []
        for kind, move, response in zip(self.kinds, moves, responses, strict=True):
            steps.append(kind.step(move, response, shift))
            successors.append(kind.successor(move, response, steps[-1]))
        return tuple(steps), tuple(successors)


class _Run(Node):
    move: Any
    length: Array
    anderson: Anderson
    steps: Array
    unfinished: Array


def run_model(
    model: LinearModel, goal: Array, allowed: Array, radius: Array
) -> tuple[Any, Array, Array]:
    """Iterate until the step has shrunk by the factor `goal`, or the move has reached `radius`.

    Returns:
        The move, its length, and the number of steps.
    """
    first, move = model.at_rest()
    size, length = at_once(Norm(first), Norm(move))
    enough, count = to_float32(goal) * size, jnp.zeros((), jnp.int32)

    def advance(_: Array, run: _Run) -> _Run:
        step, image = model.after(run.move)
        anderson, jump, size = run.anderson.extrapolate(step, image)
        steps = run.steps + run.unfinished.astype(jnp.int32)
        move = select(run.unfinished, add_scaled(image, 1, jump), run.move)
        (length,) = at_once(Norm(move))
        going = (size > enough) & (steps < allowed) & (length < radius)
        return _Run(move, length, anderson, steps, run.unfinished & going)

    def some_steps(run: _Run) -> _Run:
        # On an accelerator, testing a loop's condition is a round trip to the host, which takes as
        # long as a small step. So two steps are taken for each test.
        count = by_platform(cpu=lambda: jnp.int32(1), accelerator=lambda: jnp.int32(2))
        return repeat(count, advance, run)

    start = _Run(move, length, Anderson.after(_MEMORY, first, move), count, allowed > 0)
    # With one condition for a whole batch, `vmap` need not copy the memory at each step.
    run = while_loop(lambda run: batch_maximum(run.unfinished), some_steps, start)
    # A model that overflowed proposes no move, which is then rejected like any poor proposal.
    share = positive_or(jnp.minimum(radius / run.length, 1), 0)
    move, length = jax.tree.map(
        lambda v: jnp.where(share > 0, share * v, 0), (run.move, run.length)
    )
    return move, length, run.steps
