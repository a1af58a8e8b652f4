"""Algorithm 2.1 of Bnouhachem and Rassias, as printed, for any number of blocks."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqp_jax._core.barriers import Barriers
from sqp_jax._core.bases import PAPER_ERROR_SHARE, Bases
from sqp_jax._core.checks import Checks, as_array, require_shape
from sqp_jax._core.method import ETA, Method, Step, StepReport, status_if
from sqp_jax._core.problem import Arrays, Point, Problem, Stack
from sqp_jax._core.solution import Status
from sqp_jax._core.stacks import Grouping
from sqp_jax._core.verdict.optimality import is_refuted
from sqp_jax._jax import stacking, trees
from sqp_jax._jax.control import repeat, while_loop
from sqp_jax._jax.reductions import Dot, at_once
from sqp_jax._jax.trees import Node, ratio, select, static
from sqp_jax._linalg import rounding

# If (2.2) still fails after R has doubled this many times, the operator is undefined or
# discontinuous, and the solve fails.
_MAX_ENLARGEMENTS = 60


class Parameters(Node):
    """mu, the diagonals of R_i, and the diagonal of beta H."""

    mu: Array
    r: Arrays
    penalty: Array
    # False for the limit mu = 0, at which the root is the projection.
    rooted: bool = static(default=True)

    @property
    def g(self) -> Point:
        """The diagonal of G, (2.4)."""
        return Point(tuple((1 + self.mu) / 2 * r for r in self.r), 1 / self.penalty)

    def squared_norm(self, z: Point) -> Dot:
        return Dot(trees.multiply(self.g, z), z)


class Prediction(Node):
    point: Point
    # xi of (2.3), whose part for the multiplier is 0, and Q of (1.10) at the predictor.
    xi: Arrays
    field: Point


class Sums(Node):
    """What (2.2) and (2.6) need of a prediction. One pass over memory finds them all."""

    # The squared norms, in the metric G, of z, of z - predictor, of xi / G, and of d.
    size: Array
    distance: Array
    error: Array
    direction: Array
    phi: Array


def root_steps(
    problem: Problem,
    parameters: Parameters,
    x: Arrays,
    q: Sequence[Array],
    group: Sequence[int],
    bases: Bases,
    tau: Array | None = None,
) -> tuple[Arrays, Bases]:
    """The SQP steps (2.13) of some blocks, from x against q, and the eigenbases for the next.

    A `tau` multiplies q, and with it any nonsmooth term.
    """
    # The root depends on q and r only through q / r.
    forces = {i: (q[i] if tau is None else tau * q[i]) / parameters.r[i] for i in group}
    steps = {i: (1 if tau is None else tau) / parameters.r[i] for i in group}
    return bases.steps(problem, x, forces, steps, parameters.mu if parameters.rooted else None)


class _Sweep(NamedTuple):
    """A prediction under way. A block that has not yet moved holds its old x, and f(x) as q."""

    x: Arrays
    q: Arrays
    violation: Array
    bases: Bases


def _together(
    problem: Problem, parameters: Parameters, multiplier: Array, sweep: _Sweep, group: list[int]
) -> _Sweep:
    """Move some blocks at once."""
    x, q, violation = list(sweep.x), list(sweep.q), sweep.violation
    bracket = multiplier - parameters.penalty * violation
    for i in group:
        q[i] -= problem._adjoint(i, bracket)
    parts, bases = root_steps(problem, parameters, sweep.x, q, group, sweep.bases)
    for i, part in zip(group, parts, strict=True):
        x[i] = part  # (2.10)-(2.12)
        violation = violation + problem._apply(i, part - sweep.x[i])
    return _Sweep(tuple(x), tuple(q), violation, bases)


def _member_by_member(
    problem: Problem, parameters: Parameters, multiplier: Array, sweep: _Sweep, group: list[int]
) -> _Sweep:
    """Move the members of some stacks one after another, in a loop that is compiled once."""

    def advance(k: Array, sweep: _Sweep) -> _Sweep:
        for i in group:
            # The member is a stack of one, and is the only block of a problem of its own.
            own = sweep.x[i], sweep.q[i], sweep.bases.basis_of(i)
            block, r, (x, q, basis) = stacking.member((problem.blocks[i], parameters.r[i], own), k)
            alone = problem._with(blocks=(block._with(shape=x.shape),))
            start = _Sweep((x,), (q,), sweep.violation, sweep.bases.alone(i, basis))
            moved = _together(alone, parameters._with(r=(r,)), multiplier, start, [0])
            found = moved.x[0], moved.q[0], moved.bases.basis_of(0)
            x, q, basis = stacking.with_member(own, k, found)
            xs, qs = ((*old[:i], new, *old[i + 1 :]) for old, new in ((sweep.x, x), (sweep.q, q)))
            sweep = _Sweep(xs, qs, moved.violation, sweep.bases.with_basis(i, basis))
        return sweep

    return repeat(problem.blocks[group[0]].shape[0], advance, sweep)


def predict(
    problem: Problem, parameters: Parameters, z: Point, bases: Bases
) -> tuple[Prediction, Bases]:
    """Solve (2.10)-(2.12) block by block, then (2.1d)."""
    violation, forces = problem.violation(z.x), problem.evaluate(z.x)
    sweep = _Sweep(z.x, forces, violation, bases)
    for group in problem._in_order():
        in_turn = parameters.rooted and isinstance(problem.blocks[group[0]], Stack)
        advance = _member_by_member if in_turn else _together
        sweep = advance(problem, parameters, z.multiplier, sweep, group)
    x, used, violation, bases = sweep
    point = Point(x, z.multiplier - parameters.penalty * violation)  # (2.1d)
    field = problem._field(point)._with(multiplier=violation)
    # xi is what is left of (2.1a)-(2.1c), whose SQP terms equal -q.
    xi = trees.subtract(field.x, used)  # (2.3)
    return Prediction(point, xi, field), bases


def direction(parameters: Parameters, z: Point, prediction: Prediction) -> Point:
    """d of (2.8)."""
    change = trees.subtract(z, prediction.point)
    return change._with(
        x=trees.add_scaled(change.x, 1, trees.divide(prediction.xi, parameters.g.x))
    )


def sum_up(parameters: Parameters, z: Point, prediction: Prediction) -> Sums:
    change, xi = trees.subtract(z, prediction.point), prediction.xi
    weights = Point(tuple(r / 2 for r in parameters.r), 1 / parameters.penalty)
    sums = at_once(
        *map(parameters.squared_norm, (z, change)),
        Dot(trees.divide(xi, parameters.g.x), xi),
        parameters.squared_norm(direction(parameters, z, prediction)),
        Dot((trees.multiply(weights, change), xi), (change, change.x)),  # (2.7)
    )
    return Sums(*sums)


def allowed_error(mu: Array, eta: Array | float, sums: Sums) -> Array:
    """The right side of (2.2). An error no larger than the rounding in z is always allowed."""
    noise = rounding.of_formula(mu.dtype) ** 2 * sums.size
    return (1 - mu) / (1 + mu) * eta**2 * sums.distance + noise


def is_accurate(mu: Array, eta: Array | float, sums: Sums) -> Array:
    """Criterion (2.2)."""
    return jnp.isfinite(sums.error) & (sums.error <= allowed_error(mu, eta, sums))


def step_length(sums: Sums) -> Array:
    """alpha of (2.6). Theorem 3.2 gives alpha >= 1/2: only rounding could say otherwise."""
    return jnp.maximum(ratio(sums.phi, sums.direction), 0.5)


def correct(
    problem: Problem, parameters: Parameters, z: Point, field: Point, tau: Array, bases: Bases
) -> tuple[Point, Bases]:
    """Solve (2.5), where tau = gamma alpha (1 - mu) / (1 + mu)."""
    x, bases = root_steps(problem, parameters, z.x, field.x, range(len(z.x)), bases, tau)
    return Point(x, z.multiplier - tau * parameters.penalty * field.multiplier), bases  # (2.5d)


class State(Node):
    z: Point
    parameters: Parameters
    # The weighted average of Theorem 5.3, and the sum of its weights.
    average: Point
    weight: Array
    not_monotone: Array
    barriers: Barriers
    bases: Bases


class PaperMethod(Method):
    """A method of the paper's experiment. All keep eigenbases alike, so they compare fairly."""

    keep_basis: bool = static(default=True, kw_only=True)

    def __post_init__(self) -> None:
        if not isinstance(self.keep_basis, bool | np.bool_):
            raise ValueError(f"keep_basis must be True or False, but is {self.keep_basis!r}")
        vars(self).update(keep_basis=bool(self.keep_basis))
        super().__post_init__()

    @property
    def _numbers(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "keep_basis"}

    def _bases(self, problem: Problem) -> Bases:
        return Bases.of(problem) if self.keep_basis else Bases.none()


class SQPMethod(PaperMethod):
    """What the paper's SQP methods share: their parameters, the step length and the correction."""

    mu: Any = 0.01
    beta: Any = 1.0
    gamma: Any = 1.9
    r: Any = 10.0
    h: Any = 1.0

    def __post_init__(self) -> None:
        several = isinstance(self.r, tuple | list)
        r = tuple(as_array("r", part) for part in self.r) if several else as_array("r", self.r)
        others = {name: as_array(name, v) for name, v in self._numbers.items() if name != "r"}
        vars(self).update(others, r=r)
        super().__post_init__()

    def _check(self, checks: Checks, problem: Problem | None) -> None:
        for name, high in (("mu", 1), ("beta", np.inf), ("gamma", 2)):
            require_shape(name, getattr(self, name), ())
            checks.between(name, getattr(self, name), 0, high)
        checks.between("h", self.h, 0)
        for r in jax.tree.leaves(self.r):
            checks.between("r", r, 0)
        if problem is None:
            return
        require_shape("h", self.h, problem.rhs.shape)
        for i, (block, r) in enumerate(zip(problem.blocks, self._diagonals(problem), strict=True)):
            require_shape(f"r for blocks[{i}]", r, block.shape)
            if np.ndim(r) and not (block.domain._separable or isinstance(block, Stack)):
                raise ValueError(f"r for blocks[{i}] must be a scalar, as its set is not a box")

    @property
    def _keeps_order(self) -> bool:
        return True

    def _grouped(self, grouping: Grouping, problem: Problem) -> Self:
        if not isinstance(self.r, tuple) and np.ndim(self.r) == 0:
            return self
        r, dtype = list(self._diagonals(problem)), problem._dtype
        for i in (i for group in grouping.groups if group[1:] for i in group):
            xp = jnp if isinstance(r[i], jax.Array) else np
            r[i] = xp.broadcast_to(xp.asarray(r[i], dtype), problem.blocks[i].shape)
        return self._with(r=grouping.joined(r))

    def _diagonals(self, problem: Problem) -> tuple[Any, ...]:
        count = len(problem.blocks)
        if not isinstance(self.r, tuple):
            return (self.r,) * count
        if len(self.r) != count:
            raise ValueError(f"r must have one entry a block, {count}, but has {len(self.r)}")
        return self.r

    def init(self, problem: Problem, start: Point) -> State:
        mu, r, beta, h = jax.tree.map(
            lambda v: jnp.asarray(v, problem._dtype),
            (self.mu, self._diagonals(problem), self.beta, self.h),
        )
        parameters, barriers = Parameters(mu, r, beta * h), Barriers.of(problem, start.x)
        weight, no = jnp.zeros_like(mu), jnp.zeros((), bool)
        return State(start, parameters, start, weight, no, barriers, self._bases(problem))

    def step(
        self, problem: Problem, state: State, tol: Array, remaining: Array
    ) -> tuple[State, Step]:
        # The paper assumes operators that are finite on the boundary. Where one is not, R gains its
        # slope, and the step stops short of the bound.
        own, x = state.parameters, state.z.x
        bracket = state.z.multiplier - own.penalty * problem.violation(x)
        r = trees.add_scaled(own.r, 2, state.barriers.curvature(problem, x, bracket))
        local = state._with(parameters=own._with(r=r), bases=state.bases.idle_unless(remaining > 0))
        successor, report, growth = self._iterate(
            state.barriers.narrowed(problem, x, r), local, remaining
        )
        return successor._with(parameters=own._with(r=tuple(growth * r for r in own.r))), report

    def _iterate(
        self, problem: Problem, state: State, remaining: Array
    ) -> tuple[State, Step, Array]:
        """One iteration, and the factor by which it had to enlarge R."""
        raise NotImplementedError

    def _average(self, state: State) -> Point:
        return state.average

    def _finish(
        self, problem: Problem, state: State, prediction: Prediction, sums: Sums, is_usable: Array
    ) -> tuple[State, Step]:
        """Take the correction (2.5), and report the predictor.

        If the prediction is not usable, the solve ends.
        """
        z, parameters, mu = state.z, state.parameters, state.parameters.mu
        tau = (1 - mu) / (1 + mu) * jnp.asarray(self.gamma, mu.dtype) * step_length(sums)
        weight, change = state.weight + tau, trees.subtract(prediction.point, state.average)
        average = trees.add_scaled(state.average, tau / weight, change)
        average = select(is_usable & jnp.isfinite(tau), average, state.average)
        not_monotone = state.not_monotone | is_refuted(problem, z.x, prediction.point.x)
        successor, bases = correct(problem, parameters, z, prediction.field, tau, state.bases)
        bases = bases.allowing(PAPER_ERROR_SHARE * jnp.sqrt(sums.distance), parameters.g.x)
        state = state._with(z=successor, average=average, weight=weight, bases=bases)
        return state._with(not_monotone=not_monotone), StepReport(
            point=prediction.point,
            movement=trees.largest(trees.subtract(z, prediction.point)),
            failure=status_if(~is_usable, Status.NUMERICAL_FAILURE),
            not_monotone=not_monotone,
            bases=bases,
        )


class _Attempt(Node):
    """The last of `count` predictions, each with twice the R of the one before."""

    count: Array
    parameters: Parameters
    prediction: Prediction
    sums: Sums
    accurate: Array
    bases: Bases


class InexactSQP(SQPMethod):
    """Algorithm 2.1 as printed. The defaults are those of the paper's experiment.

    Args:
        mu: the weight of the square-root term, in (0, 1).
        beta: the penalty, positive.
        gamma: the relaxation of the step length, in (0, 2).
        r: the diagonal of R: a scalar or an array for all blocks, or a tuple with one a block.
            It is a scalar on any set but a box, and is doubled whenever (2.2) fails.
        h: the diagonal of H: a scalar, or an array shaped like `rhs`.
        eta: the accuracy asked of a prediction in (2.2), in (0, 1). The paper gives no value.
        keep_basis: whether steps on a large `PSDCone` reuse its last eigenvectors while that is
            accurate enough. False decomposes at every step, as the paper does.
    """

    eta: Any = ETA

    def _check(self, checks: Checks, problem: Problem | None) -> None:
        require_shape("eta", self.eta, ())
        checks.between("eta", self.eta, 0, 1)
        super()._check(checks, problem)

    def _iterate(
        self, problem: Problem, state: State, remaining: Array
    ) -> tuple[State, Step, Array]:
        z, eta = state.z, jnp.asarray(self.eta, problem._dtype)

        def attempt(last: _Attempt) -> _Attempt:
            r = tuple(jnp.where(last.count > 0, 2 * r, r) for r in last.parameters.r)
            parameters = last.parameters._with(r=r)
            prediction, bases = predict(problem, parameters, z, last.bases)
            sums = sum_up(parameters, z, prediction)
            accurate = is_accurate(parameters.mu, eta, sums)
            return _Attempt(last.count + 1, parameters, prediction, sums, accurate, bases)

        count, zero = jnp.zeros((), jnp.int32), problem._zeros()
        nothing = Prediction(zero, zero.x, zero), Sums(*[jnp.zeros_like(eta)] * 5)
        found = while_loop(
            lambda last: ~last.accurate & (last.count <= _MAX_ENLARGEMENTS) & (remaining > 0),
            attempt,
            _Attempt(count, state.parameters, *nothing, jnp.zeros((), bool), state.bases),
        )
        # (2.1d) is repeated here, which needs less memory than carrying its result out of the loop.
        state = state._with(parameters=found.parameters, bases=found.bases)
        prediction = found.prediction
        multiplier = z.multiplier - found.parameters.penalty * prediction.field.multiplier
        prediction = prediction._with(point=prediction.point._with(multiplier=multiplier))
        growth = jnp.ldexp(jnp.ones_like(eta), jnp.maximum(found.count - 1, 0))
        return *self._finish(problem, state, prediction, found.sums, found.accurate), growth
