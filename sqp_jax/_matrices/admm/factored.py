"""A floor and a ceiling with one decomposition. It needs ceiling - floor to be well conditioned.

Let K(Y) = L Y L'. The matrices between the floor and the ceiling are Z = origin + K(Y), for the Y
whose eigenvalues lie in a range. Clipping eigenvalues projects on those Y, but not on those Z, so
the ADMM step for Y is linearised. That is safe because |K| <= 1. As in `stacked.py`, the state t
stands for Z - lambda / beta, and T is the matrix that is clipped. One step is

    Y = clip(T),   Z = origin + K(Y),   t+ = t + RELAXATION (a X - Z),   T+ = Y + K'(t+ - Z).

Y and T are stored in the eigenbasis of the last decomposition, and that basis is multiplied into L.
"""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._jax.devices import by_platform
from sqp_jax._jax.reductions import Sum, at_once
from sqp_jax._jax.trees import Node, largest, positive_or, ratio, to_float32
from sqp_jax._linalg import spectral
from sqp_jax._linalg.spectral import product
from sqp_jax._matrices.admm.constraint import (
    RELAXATION,
    BasePoint,
    BoxStep,
    Cones,
    Model,
    Shift,
    Terms,
)
from sqp_jax._matrices.admm.problem import ConeCoupling, NearnessProblem

# This is added to the preconditioner's diagonal, which is 0 for an entry on which Z does not
# depend.
_MIN_DIAGONAL = 0.01

Pair = tuple[Array, Array]


class State(Node):
    # L times an orthogonal matrix; T in that basis; and t.
    factor: Array
    target: Array
    t: Array


def _congruence(factor: Array, inner: Array) -> Array:
    """The map K."""
    return product(factor, inner, factor.T)


def _adjoint_congruence(factor: Array, outer: Array) -> Array:
    """The adjoint K'."""
    # XLA would fold the transpose into the product, which can then take a CPU three times as long.
    return by_platform(
        cpu=lambda: _congruence(jax.lax.optimization_barrier(factor.T), outer),
        accelerator=lambda: _congruence(factor.T, outer),
    )


class Factored(Cones):
    factor: Array
    t: Array
    # The eigenvalues of Y, and the amounts that were clipped from those of T.
    kept: Array
    excess: Array
    # Z, and the step that T would take if t did not move. That step is 0 if Z is the exact
    # projection.
    point: Array
    lag: Array

    # This is larger than for a stack, since only one block pulls on X here, and not two.
    first_beta: ClassVar[float] = 4.0
    goal_power: ClassVar[float] = 0.7

    @classmethod
    def start(cls, problem: NearnessProblem, x: Array, multiplier: Array, beta: Array) -> State:
        f, dual = problem.given_factors, (multiplier[0] - multiplier[1]) / beta
        inner = _adjoint_congruence(f.factor, problem.metric * x - f.origin) / jnp.outer(
            f.squares, f.squares
        )
        return State(
            f.factor, inner - _adjoint_congruence(f.factor, dual), problem.metric * x - dual
        )

    @classmethod
    def of(cls, problem: NearnessProblem, state: State) -> Self:
        f = problem.given_factors
        values, vectors = spectral.decompose(state.target)
        factor, kept = product(state.factor, vectors), jnp.clip(values, f.low, f.high)
        point = f.origin + product(factor * kept[None], factor.T)
        lag = _adjoint_congruence(factor, state.t - point) - jnp.diag(values - kept)
        return cls(factor, state.t, kept, values - kept, point, lag)

    def pull(self, problem: NearnessProblem) -> Pair:
        return problem.metric * (2 * self.point - self.t), problem.metric**2

    def step(self, problem: NearnessProblem, x: Array) -> Pair:
        return self.lag, problem.metric * x - self.point

    def terms(self, problem: NearnessProblem, x: Array, multiplier: Array, beta: Array) -> Terms:
        couple, a = problem.box.coupling, problem.metric
        # Each of the two cones is missed by this much.
        violation = jnp.broadcast_to(x - self.point / a, multiplier.shape)
        size = largest((self.kept + self.excess, problem.given_factors.origin))
        return Terms(
            couple.adjoint(multiplier),
            violation,
            jnp.finfo(x.dtype).eps * size / problem.largest_metric,
        )

    def slackness(self, problem: NearnessProblem, x: Array) -> Pair:
        return self.point - self.t, problem.metric * x - self.point

    def multiplier(self, problem: NearnessProblem, beta: Array) -> Array:
        return self._by_cone(problem, self.factor, -beta * self.excess)

    def snapshot(self) -> Pair:
        return self.point, self.t - self.point

    def generic_beta(self, problem: NearnessProblem, box: BoxStep, aim: Array) -> Array:
        """Limit beta to the value that would be best if the active bounds were in general position.

        Free entries converge fastest at beta = 1, and active bounds at a large beta. The best
        compromise is the square root of the bounds' condition number. By the law of Marchenko and
        Pastur, that depends only on the number of active bounds over the cone's degrees of freedom.
        """
        if problem.rows is not None:
            return aim
        root = jnp.sqrt(ratio(*at_once(Sum(to_float32(box.active)), Sum(self._slopes()))))
        most = positive_or((1 + root) / (1 - root), jnp.inf).astype(aim.dtype)
        return jnp.minimum(jnp.maximum(aim, self.first_beta), most)

    def ray(self, problem: NearnessProblem, x: Array, unit: Array) -> Array:
        miss = (self.point - problem.metric * x) / unit
        values, vectors = spectral.decompose(_adjoint_congruence(self.factor, miss))
        return self._by_cone(problem, product(self.factor, vectors), values)

    @staticmethod
    def _by_cone(problem: NearnessProblem, factor: Array, values: Array) -> Array:
        """Semidefinite multipliers of the two cones, whose difference K' maps to diag(values)."""
        f = problem.given_factors
        inverse = product(f.factor / f.squares[None] ** 2, product(f.factor.T, factor))
        return spectral.compose(jnp.maximum(jnp.stack([values, -values]), 0), inverse[None])

    def rescaled(self, shrink: Array) -> Self:
        t = self.t + (shrink - 1) * (self.t - self.point)
        return self._with(t=t, excess=shrink * self.excess, lag=shrink * self.lag)

    def _slopes(self) -> Array:
        """The divided differences of the clipping, in a form in which nothing cancels."""
        rise, cut = to_float32([jnp.abs(v[:, None] - v[None, :]) for v in (self.kept, self.excess)])
        run, inside = rise + cut, to_float32(self.excess == 0)
        return jnp.where(run > 0, rise / positive_or(run, 1), inside[:, None])

    def model(self, problem: NearnessProblem, box: BoxStep, base: BasePoint) -> Model:
        factor, slopes, couple = to_float32((self.factor, self._slopes(), problem.box.coupling))
        # Linear constraints converge no sooner for a preconditioner that leaves them out.
        gains = _gains(factor, slopes, box, base) if problem.rows is None else 1.0
        return _Linearised(base, factor, slopes, couple, gains)

    def state(self) -> State:
        return State(self.factor, jnp.diag(self.kept + self.excess), self.t)

    @classmethod
    def no_move(cls, state: State) -> Pair:
        return jnp.zeros_like(state.target), jnp.zeros_like(state.t)

    @classmethod
    def plain_move(cls, state: State, step: Pair) -> Pair:
        t = RELAXATION * step[1]
        return step[0] + _adjoint_congruence(to_float32(state.factor), t), t

    @classmethod
    def moved(cls, problem: NearnessProblem, state: State, move: Pair, unit: Array) -> State:
        # The decomposition reads one triangle only, so T need not be made symmetric.
        moves = move[0], spectral.symmetrise(move[1])
        target, t = (unit * part.astype(unit.dtype) for part in moves)
        return State(state.factor, state.target + target, state.t + t)


def _gains(factor: Array, slopes: Array, box: BoxStep, base: BasePoint) -> Array:
    """A Jacobi preconditioner, as factors that lengthen the steps of the active bounds.

    At a large n most eigenvalues are clipped, so Z hardly responds to a change in t. The multiplier
    of an active bound then needs a far longer step than the free entries do.
    """
    # `own` is the derivative of each entry of Z in the same entry of t. `share` is the share of
    # active bounds in that entry's row and column.
    own, shares = _congruence(factor**2, slopes), jnp.mean(to_float32(box.active), axis=0)
    share = (shares[:, None] + shares[None, :]) / 2
    # Treat the cone and the bounds as two random projections with those densities. This is the
    # middle of their product's spectrum. If they overlap it reaches 1, and nothing is gained.
    middle = jnp.maximum(own * (1 - share) + share * (1 - own), jnp.maximum(own, share))
    return jnp.maximum(1 / (RELAXATION * (middle + base.damping + _MIN_DIAGONAL)), 1)


class _Linearised(Model):
    """The model of both cones. A move changes T and t, and the response is in Y and Z.

    A step is only in t, since T is determined by it.
    """

    factor: Array
    slopes: Array
    couple: ConeCoupling
    gains: Array | float

    def respond(self, move: Pair) -> Pair:
        kept = self.slopes * move[0]
        return kept, _congruence(self.factor, kept)

    def pull(self, move: Pair, response: Pair) -> Array:
        return self.couple.metric * (2 * response[1] - move[1])

    def step(self, move: Pair, response: Pair, shift: Shift) -> Array:
        miss = self.base.step[1] - response[1]
        free, lower, upper = (
            miss + self.couple.metric * v for v in (shift.free, shift.lower, shift.upper)
        )
        return jnp.clip(free, self.gains * lower, self.gains * upper) - self.base.damping * move[1]

    def successor(self, move: Pair, response: Pair, step: Array) -> Pair:
        t = move[1] + RELAXATION * step
        return self.base.step[0] + response[0] + _adjoint_congruence(
            self.factor, t - response[1]
        ), t

    def plain(self, shift: Shift) -> Pair:
        return self.base.step[0], Model.plain(self._with(gains=1.0), shift)
