"""The line search for a nonlinear operator: how far its linearisation can be trusted."""

from collections.abc import Callable
from typing import Self

import jax.numpy as jnp
from jax import Array

from sqp_jax._jax.control import while_loop
from sqp_jax._jax.trees import Node
from sqp_jax._linalg import rounding

# A step is taken if the linearisation errs by at most this share of what the step should achieve. A
# full step on 1 / x, far from the root, errs by 1/2, so a lower limit would reject good steps.
_MAX_ERROR = 0.6
# An exponential operator can need a step as short as 1e-12.
_MAX_HALVINGS = 40
# An operator is not monotone if <J d, d> is below minus this share of its terms. The margin keeps
# rounding in a skew J from being taken for that.
_NEGATIVE = 1e-2


class Model(Node):
    """A linearisation: f(x + d) is about `value` + `jacobian` @ d.

    If f is affine, the error is at most `rounding`.
    """

    jacobian: Array
    value: Array
    rounding: Array

    @classmethod
    def at(cls, jacobian: Array, value: Array, sizes: Array) -> Self:
        return cls(jacobian, value, rounding.of_sum(value.dtype) * sizes)

    def after(self, move: Array) -> Self:
        """The same model, about x + `move`."""
        more = self.at(self.jacobian, self.value, jnp.abs(self.jacobian) @ jnp.abs(move)).rounding
        return self._with(value=self.value + self.jacobian @ move, rounding=self.rounding + more)

    def predicts(self, value: Array) -> Array:
        """Whether the model predicted this value, so that its Jacobian can be used again."""
        return jnp.all(jnp.abs(value - self.value) <= self.rounding)


def is_refuted(J: Array, move: Array) -> Array:
    """Whether the move shows the operator not to be monotone."""
    return move @ J @ move < -_NEGATIVE * (jnp.abs(move) @ jnp.abs(J) @ jnp.abs(move))


def trusted_length(
    operator: Callable[[Array], Array],
    model: Model,
    x: Array,
    dx: Array,
    longest: Array,
    error: Array,
    wanted: Array,
) -> Array:
    """The longest step, by halving, at which the operator is finite and close to its model.

    A step of length t should remove the share t of the relative `error`. Each entry is judged in
    its own scale, so units do not matter.
    """
    change = model.jacobian @ dx
    gain = jnp.abs(change) + jnp.minimum(error, 1) * model.rounding / rounding.of_sum(x.dtype)

    def halve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        length = carry[0] / 2
        miss = jnp.abs(operator(x + length * dx) - model.value - length * change)
        return length, jnp.all(miss <= _MAX_ERROR * length * gain + model.rounding), carry[2] + 1

    first = (2 * longest, ~wanted, jnp.zeros((), jnp.int32))
    length, trusted, _ = while_loop(lambda c: ~c[1] & (c[2] < _MAX_HALVINGS), halve, first)
    return jnp.where(trusted, length, 0)
