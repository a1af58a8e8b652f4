"""Steps on a model of the problem, with the cones linearised and the box exact.

Moves are in units of the present step, so single precision suffices at any accuracy.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._base import trees
from sqp_jax._base.control import batch_maximum, while_loop
from sqp_jax._base.devices import by_platform
from sqp_jax._base.trees import Node, add_scaled, norm, select, single
from sqp_jax._methods.anderson import Anderson
from sqp_jax._methods.nearness.entries import BoxStep
from sqp_jax._methods.nearness.problem import NearnessProblem, Split

RELAXATION = 1.8
_MEMORY = 4


def linear_model(
    problem: NearnessProblem, splits: Sequence[Split], box: BoxStep, unit: Array, damping: Array
) -> Callable[[Any], Any]:
    """The change in the step when the state moves."""
    ends = (box.free, *problem.box.domain._bounds(box.x))
    offset, below, above = single([(end - box.x) * (1 / unit) for end in ends])
    gain, damping = single((box.gain, damping))
    models = [split.model(problem, unit) for split in splits]

    def change(moves: Any) -> Any:
        responses = [model.respond(move) for model, move in zip(models, moves, strict=True)]
        shift = jnp.clip(offset + gain * sum(pull for pull, _ in responses), below, above)
        return add_scaled(tuple(finish(shift) for _, finish in responses), -damping, moves)

    return change


class _Run(Node):
    move: Any
    anderson: Anderson
    steps: Array
    unfinished: Array


def run_model(
    change: Callable[[Any], Any], first: Any, goal: Array, allowed: Array
) -> tuple[Any, Array]:
    """Iterate until the step, which starts as `first`, has shrunk by the factor `goal`.

    Returns:
        The move, and the number of steps.
    """

    enough = single(goal) * norm(first)

    @jax.jit
    def advance(run: _Run) -> _Run:
        step = add_scaled(first, 1, change(run.move))
        image, size = add_scaled(run.move, RELAXATION, step), norm(step)
        anderson, jump = run.anderson.extrapolate(step, image, size)
        steps = run.steps + run.unfinished.astype(jnp.int32)
        move = select(run.unfinished, add_scaled(image, 1, jump), run.move)
        return _Run(move, anderson, steps, run.unfinished & (size > enough) & (steps < allowed))

    def until_finished(stride: Callable[[_Run], _Run]) -> Callable[[], tuple[Any, Array]]:
        def loop() -> tuple[Any, Array]:
            # The first step, from a move of zero, needs no product.
            move = jax.tree.map(lambda part: RELAXATION * part, first)
            anderson = Anderson.after(_MEMORY, first, move)
            run = _Run(move, anderson, jnp.zeros((), jnp.int32), allowed > 0)
            # With one condition for a whole batch, `vmap` need not copy the memory at each step.
            run = while_loop(lambda run: batch_maximum(run.unfinished), stride, run)
            return run.move, run.steps

        return loop

    # An accelerator asks its host whether a loop goes on, which takes as long as a small step.
    move, steps = by_platform(
        cpu=until_finished(advance), accelerator=until_finished(lambda run: advance(advance(run)))
    )
    # A model that overflowed proposes no move, which is then rejected like any poor proposal.
    return select(jnp.isfinite(norm(move)), move, trees.zeros_like(move)), steps
