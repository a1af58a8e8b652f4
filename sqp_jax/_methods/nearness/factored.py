"""Both cones with one decomposition. This form needs a well-conditioned ceiling - floor.

With K(Y) = L Y L', the cones hold the matrices Z = origin + K(Y) whose Y has its eigenvalues in a
range. Y's step is linearised, which is safe since |K| <= 1. With U the multiplier over beta:

    Y~ = clip(Y - K'(U)),   X = the step in the box towards U + Z~ + K(Y~ - Y),
    and the step is (Y~ - Y, Z~ + K(Y~ - Y) - a X).

Y is kept in the eigenbasis of the last decomposition, which is folded into L.
"""

from collections.abc import Callable
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array

from sqp_jax._base import spectral
from sqp_jax._base.spectral import product
from sqp_jax._base.trees import Node, dot, largest, norm, positive_or, single
from sqp_jax._methods.nearness.problem import Factors, Model, NearnessProblem, Split, Terms

# One block pulls on X here, where a stack has two, so beta starts higher. It also grows with the
# factor by which the start is larger than the cones allow, as the multiplier must, up to a limit.
_FIRST_BETA, _MOST_EXCESS = 4.5, 2.5

Pair = tuple[Array, Array]


class State(Node):
    # L times an orthogonal matrix; Y - K'(U) in that basis; and U.
    factor: Array
    target: Array
    dual: Array


def _spread(factor: Array, inner: Array) -> Array:
    """K."""
    return product(factor, inner, factor.T)


def _gather(factor: Array, outer: Array) -> Array:
    """K'."""
    return product(factor.T, outer, factor)


def _factors(problem: NearnessProblem) -> Factors:
    assert problem.factors is not None
    return problem.factors


class Factored(Split):
    factor: Array
    dual: Array
    # The eigenvalues of Y~, and by how much they were clipped.
    kept: Array
    excess: Array
    # Z~, Y~ - Y, and K(Y~ - Y).
    point: Array
    advance: Array
    image: Array

    # Here the cost is flat near the best beta, and a change unsettles the iterates.
    least_change: ClassVar[float] = 2.0

    @classmethod
    def first_beta(cls, problem: NearnessProblem, x: Array) -> Array:
        f = _factors(problem)
        room = positive_or((f.high - f.low) * len(x) ** 0.5, jnp.inf)
        return _FIRST_BETA * jnp.clip(norm(problem.metric * x - f.origin) / room, 1, _MOST_EXCESS)

    @classmethod
    def start(cls, problem: NearnessProblem, x: Array, multiplier: Array, beta: Array) -> State:
        f, dual = _factors(problem), (multiplier[0] - multiplier[1]) / beta
        inner = _gather(f.factor, problem.metric * x - f.origin) / jnp.outer(f.squares, f.squares)
        return State(f.factor, inner - _gather(f.factor, dual), dual)

    @classmethod
    def of(cls, problem: NearnessProblem, state: State) -> Self:
        f, dtype = _factors(problem), problem._dtype
        values, vectors = spectral.decompose(state.target)
        factor, kept = product(state.factor, vectors), jnp.clip(values, f.low, f.high)
        advance = -jnp.diag(values - kept) - _gather(factor, state.dual)
        # This is a small difference already, so single precision suffices.
        unit = positive_or(norm(advance), 1)
        image = spectral.symmetrise(_spread(*single((factor, advance * (1 / unit)))))
        point = f.origin + spectral.compose(kept, factor)
        return cls(
            factor, state.dual, kept, values - kept, point, advance, unit * image.astype(dtype)
        )

    def pull(self, problem: NearnessProblem) -> Pair:
        return problem.metric * (self.dual + self.point + self.image), problem.metric**2

    def step(self, problem: NearnessProblem, x: Array) -> tuple[Pair, Array]:
        miss = self.point - problem.metric * x
        lag = dot(self.advance, self.advance) - dot(self.image, self.image)
        return (self.advance, miss + self.image), dot(miss, miss) + jnp.maximum(lag, 0)

    def terms(self, problem: NearnessProblem, x: Array, multiplier: Array) -> Terms:
        couple, a = problem.box.coupling, problem.metric
        # Each of the two cones is missed by this much.
        violation = jnp.broadcast_to(x - self.point / a, multiplier.shape)
        size = largest((self.kept + self.excess, _factors(problem).origin))
        return Terms(
            couple.adjoint(multiplier), violation, jnp.finfo(x.dtype).eps * size / largest(a)
        )

    def slackness(self, problem: NearnessProblem, x: Array, beta: Array) -> Array:
        return beta * dot(self.dual + self.image, problem.metric * x - self.point)

    def multiplier(self, problem: NearnessProblem, beta: Array) -> Array:
        return self._by_cone(problem, self.factor, -beta * self.excess)

    def slack(self, problem: NearnessProblem) -> Array:
        result: Array = jnp.stack([self.point, -self.point]) - problem.rhs
        return result

    def marks(self, beta: Array) -> Pair:
        return self.point[None], beta * (self.dual + self.image)[None]

    def ray(self, problem: NearnessProblem, x: Array, unit: Array) -> Array:
        miss = (self.point - problem.metric * x) / unit
        values, vectors = spectral.decompose(_gather(self.factor, miss))
        return self._by_cone(problem, product(self.factor, vectors), values)

    @staticmethod
    def _by_cone(problem: NearnessProblem, factor: Array, values: Array) -> Array:
        """The semidefinite matrices for the floor and the ceiling whose difference K' maps to
        the diagonal matrix of `values`."""
        f = _factors(problem)
        inverse = product(f.factor / f.squares[None] ** 2, product(f.factor.T, factor))
        return spectral.compose(jnp.maximum(jnp.stack([values, -values]), 0), inverse[None])

    def rescaled(self, shrink: Array) -> Self:
        names = ("dual", "excess", "advance", "image")
        return self._with(**{name: shrink * getattr(self, name) for name in names})

    def model(self, problem: NearnessProblem, unit: Array) -> Model:
        # Divided differences of the clipping. A run is a sum of two terms of one sign.
        rise, cut = single([jnp.abs(v[:, None] - v[None, :]) for v in (self.kept, self.excess)])
        run = rise + cut
        inside = (self.excess == 0).astype(rise.dtype)
        slopes = jnp.where(run > 0, rise / positive_or(run, 1), inside[:, None])
        return _Linearised(*single((self.factor, slopes, problem.metric)))

    @classmethod
    def no_move(cls, state: State) -> Pair:
        return jnp.zeros_like(state.target), jnp.zeros_like(state.dual)

    def state(self) -> State:
        return State(self.factor, jnp.diag(self.kept + self.excess), self.dual)

    @classmethod
    def moved(cls, problem: NearnessProblem, state: State, move: Pair, unit: Array) -> State:
        inner, outer = move[0], spectral.symmetrise(move[1])
        # The decomposition reads one triangle only, so the target need not be made symmetric.
        shifts = (inner - _gather(single(state.factor), outer), outer)
        target, dual = (unit * shift.astype(unit.dtype) for shift in shifts)
        return State(state.factor, state.target + target, state.dual + dual)


class _Linearised(Model):
    factor: Array
    slopes: Array
    metric: Array

    def respond(self, move: Pair) -> tuple[Array, Callable[[Array], Pair]]:
        inner, outer = move
        kept = self.slopes * (inner - _gather(self.factor, outer))
        image = _spread(self.factor, 2 * kept - inner)
        return self.metric * (outer + image), lambda shift: (
            kept - inner,
            image - self.metric * shift,
        )
