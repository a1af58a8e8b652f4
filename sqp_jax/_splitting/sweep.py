"""The interface of an iteration, and its metric. A *sweep* is one iteration over all the blocks."""

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._core.problem import Arrays, Point, Problem
from sqp_jax._core.sets.base import ConvexSet
from sqp_jax._jax import trees
from sqp_jax._jax.trees import Node


class Metric(Node):
    """The diagonal metric: G = coupling + curvature on the blocks, and beta H on the rows."""

    # The part of G that dominates beta A'HA, and the part C that dominates the operators'
    # Jacobians.
    coupling: Arrays
    curvature: Arrays
    penalty: Array
    # G, and the square root of the whole metric (2.4). Multiplying by that makes norms Euclidean.
    primal: Arrays
    weights: Point

    @classmethod
    def of(cls, coupling: Arrays, curvature: Arrays, penalty: Array) -> "Metric":
        primal = trees.add_scaled(coupling, 1, curvature)
        weights = Point(jax.tree.map(jnp.sqrt, primal), jax.lax.rsqrt(penalty))
        return cls(coupling, curvature, penalty, primal, weights)

    def with_curvature(self, curvature: Arrays) -> "Metric":
        return self.of(self.coupling, curvature, self.penalty)


class Sweep(Node):
    """The outcome of one iteration from z."""

    predictor: Point
    successor: Point
    # The value of the slack block, if the iteration solves for it separately.
    slack: Arrays
    # Where the operators were first called, their values there, and the error xi.
    centre: Arrays
    force: Arrays
    error: Arrays
    # Whether criterion (2.2) holds, and whether the operators were seen not to be monotone.
    accurate: Array
    not_monotone: Array


class Iteration(Node):
    """A way to predict and correct."""

    def memory(self, problem: Problem) -> int:
        """How many past steps Anderson's method remembers. 0 switches it off."""
        raise NotImplementedError

    def split(self, problem: Problem) -> tuple[Problem, ConvexSet | None]:
        """The blocks that are iterated on, and the set of a slack that is solved for exactly."""
        return problem, None

    def bracket(self, problem: Problem, metric: Metric, z: Point) -> Array:
        """lambda - beta H (A x - b), against which (2.10) moves the first block."""
        raise NotImplementedError

    def sweep(self, problem: Problem, metric: Metric, z: Point) -> Sweep:
        raise NotImplementedError

    def enlarged(self, problem: Problem, metric: Metric, z: Point, outcome: Sweep) -> Metric:
        """A larger R, after (2.2) has failed or an operator was not finite."""
        raise NotImplementedError


def operator_domain(problem: Problem, x: Arrays) -> Arrays:
    """The nearest point at which the operators may be called.

    A corrected point may lie outside its set, where an operator need not be defined. An affine
    operator is defined everywhere, so its block is not projected if that is expensive.
    """
    moved = [
        i
        for i, block in enumerate(problem.blocks)
        if block.domain._separable or not block._is_affine(problem._dtype)
    ]
    some = problem._with(blocks=tuple(problem.blocks[i] for i in moved))
    projected = dict(zip(moved, some.project(tuple(x[i] for i in moved)), strict=True))
    return tuple(projected.get(i, part) for i, part in enumerate(x))
