"""CVXPY models from many fields, with seeded data. `MODELS` maps each name to its builder."""

from collections.abc import Callable

import cvxpy as cp
import numpy as np

Rng = np.random.Generator
MODELS: dict[str, Callable[[Rng], cp.Problem]] = {}


def model(build: Callable[[Rng], cp.Problem]) -> Callable[[Rng], cp.Problem]:
    MODELS[build.__name__.replace("_", " ")] = build
    return build


def _covariance(rng: Rng, n: int) -> np.ndarray:
    return np.cov(rng.normal(size=(n, 3 * n)))


def _labelled(rng: Rng, samples: int, features: int) -> tuple[np.ndarray, np.ndarray]:
    X = rng.normal(size=(samples, features))
    return X, np.sign(X @ rng.normal(size=features) + rng.normal(size=samples))


def _complex(rng: Rng, *shape: int) -> np.ndarray:
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


@model
def transport(rng: Rng) -> cp.Problem:
    flows, supply = cp.Variable((6, 9), nonneg=True), rng.uniform(200, 900, 6)
    limits = [cp.sum(flows, 1) <= supply, cp.sum(flows, 0) == supply.sum() / 10]
    return cp.Problem(cp.Minimize(cp.vdot(rng.uniform(1, 30, (6, 9)), flows)), limits)


@model
def lasso(rng: Rng) -> cp.Problem:
    (X, y), w = _labelled(rng, 40, 60), cp.Variable(60)
    return cp.Problem(cp.Minimize(cp.sum_squares(X @ w - y) + 3 * cp.norm1(w)))


@model
def support_vectors(rng: Rng) -> cp.Problem:
    (X, y), w = _labelled(rng, 80, 8), cp.Variable(8)
    hinge = cp.sum(cp.pos(1 - cp.multiply(y, X @ w + cp.Variable())))
    return cp.Problem(cp.Minimize(hinge + cp.sum_squares(w)))


@model
def predictive_control(rng: Rng) -> cp.Problem:
    A, B = np.eye(4) + 0.1 * rng.normal(size=(4, 4)), rng.normal(size=(4, 2))
    x, u = cp.Variable((4, 16)), cp.Variable((2, 15), bounds=[-0.5, 0.5])
    motion = [x[:, 0] == rng.normal(size=4), x[:, 1:] == A @ x[:, :-1] + B @ u]
    return cp.Problem(cp.Minimize(cp.sum_squares(x) + cp.sum(cp.huber(u, 0.2))), motion)


@model
def capped_risk(rng: Rng) -> cp.Problem:
    w, risk = cp.Variable(30), cp.psd_wrap(0.04 * _covariance(rng, 30))
    limits = [cp.sum(w) == 1, cp.norm1(w) <= 1.6, cp.quad_form(w, risk) <= 0.004]
    return cp.Problem(cp.Maximize(rng.uniform(0, 0.1, 30) @ w), limits)


@model
def total_variation(rng: Rng) -> cp.Problem:
    image, X = np.tri(10) + 0.2 * rng.normal(size=(10, 10)), cp.Variable((10, 10))
    return cp.Problem(cp.Minimize(cp.sum_squares(X - image) + 0.5 * cp.tv(X)))


@model
def group_lasso(rng: Rng) -> cp.Problem:
    (X, y), w, edges = _labelled(rng, 50, 36), cp.Variable(36), np.cumsum(np.arange(9))
    groups = sum(cp.norm(w[a:b]) for a, b in zip(edges, edges[1:], strict=False))  # noqa: RUF007
    return cp.Problem(cp.Minimize(cp.norm(X @ w - y) + groups))


@model
def nash_bargaining(rng: Rng) -> cp.Problem:
    shares = cp.Variable((5, 7), nonneg=True)
    utilities = cp.sum(cp.multiply(rng.uniform(0.1, 1, (5, 7)), shares), 1)
    return cp.Problem(cp.Maximize(cp.geo_mean(utilities)), [cp.sum(shares, 0) <= 1])


@model
def matrix_completion(rng: Rng) -> cp.Problem:
    M, X = rng.normal(size=(10, 2)) @ rng.normal(size=(2, 8)), cp.Variable((10, 8))
    known = np.nonzero(rng.random((10, 8)) < 0.6)
    return cp.Problem(cp.Minimize(cp.normNuc(X)), [X[known] == M[known]])


@model
def fastest_mixing(rng: Rng) -> cp.Problem:
    P, ring = cp.Variable((9, 9), symmetric=True), np.roll(np.eye(9), 1, 0) + np.eye(9)
    edges = ring + (rng.random((9, 9)) < 0.1)
    limits = [P >= 0, cp.sum(P, 1) == 1, P[np.nonzero(edges + edges.T == 0)] == 0]
    return cp.Problem(cp.Minimize(cp.sigma_max(P - 1 / 9)), limits)


@model
def state_feedback(rng: Rng) -> cp.Problem:
    A, B = rng.normal(size=(5, 5)), rng.normal(size=(5, 2))
    Q, Y = cp.Variable((5, 5), symmetric=True), cp.Variable((2, 5))
    closed = A @ Q + B @ Y
    limits = [Q >> np.eye(5), closed + closed.T << -np.eye(5)]
    return cp.Problem(cp.Minimize(cp.lambda_max(Q) + cp.norm(Y, "fro")), limits)


@model
def beamforming(rng: Rng) -> cp.Problem:
    w, angles = cp.Variable(10, complex=True), np.linspace(0.4, 1.5, 30)
    places = np.sort(rng.uniform(0, 5, 10))
    sidelobes = np.exp(2j * np.pi * np.outer(np.sin(angles), places)) @ w
    return cp.Problem(cp.Minimize(cp.max(cp.abs(sidelobes))), [cp.sum(w) == 1, cp.norm(w) <= 1])


@model
def quantum_tomography(rng: Rng) -> cp.Problem:
    rho, probes, state = cp.Variable((4, 4), hermitian=True), _complex(rng, 20, 4), _complex(rng, 4)
    counts = np.abs(probes.conj() @ state / np.linalg.norm(state)) ** 2 + 0.05 * rng.random(20)
    expected = cp.real(cp.sum(cp.multiply(probes.conj() @ rho, probes), 1))
    limits = [rho >> 0, cp.real(cp.trace(rho)) == 1]
    return cp.Problem(cp.Minimize(cp.sum_squares(expected - counts)), limits)


@model
def logistic_regression(rng: Rng) -> cp.Problem:
    (X, y), w = _labelled(rng, 100, 10), cp.Variable(10)
    return cp.Problem(cp.Minimize(cp.sum(cp.logistic(-cp.multiply(y, X @ w))) + cp.norm1(w)))


@model
def maximum_entropy(rng: Rng) -> cp.Problem:
    p, features = cp.Variable(40), rng.normal(size=(6, 40))
    limits = [cp.sum(p) == 1, features @ p == features @ rng.dirichlet(np.full(40, 0.2))]
    return cp.Problem(cp.Maximize(cp.sum(cp.entr(p))), limits)


@model
def graphical_lasso(rng: Rng) -> cp.Problem:
    K = cp.Variable((8, 8), symmetric=True)
    fit = cp.trace(_covariance(rng, 8) @ K) - cp.log_det(K)
    return cp.Problem(cp.Minimize(fit + 0.1 * cp.sum(cp.abs(K))))


@model
def smallest_ellipsoid(rng: Rng) -> cp.Problem:
    points, shape = rng.normal(size=(3, 25)) * [[1], [10], [100]], cp.Variable((3, 3), PSD=True)
    inside = cp.norm(shape @ points + cp.Variable((3, 1)), axis=0) <= 1
    return cp.Problem(cp.Maximize(cp.log_det(shape)), [inside])


@model
def channel_capacity(rng: Rng) -> cp.Problem:
    channel, p = rng.dirichlet(np.ones(8), 6), cp.Variable(6, nonneg=True)
    information = cp.sum(cp.entr(p @ channel)) + p @ np.sum(channel * np.log(channel), 1)
    return cp.Problem(cp.Maximize(information), [cp.sum(p) == 1])


@model
def kelly_betting(rng: Rng) -> cp.Problem:
    returns, bets = np.exp(0.2 * rng.normal(size=(60, 10))), cp.Variable(10, nonneg=True)
    return cp.Problem(cp.Maximize(cp.sum(cp.log(returns @ bets)) / 60), [cp.sum(bets) == 1])


@model
def power_control(rng: Rng) -> cp.Problem:
    """A geometric programme, in the logarithms of the powers."""
    gains, x = np.log(rng.uniform(0.01, 0.1, (6, 6))), cp.Variable(6)
    noise = [cp.log_sum_exp(cp.hstack([gains[i] + x, np.log(1e-3)])) - x[i] for i in range(6)]
    return cp.Problem(cp.Minimize(cp.log_sum_exp(x)), [cp.hstack(noise) <= np.log(0.6)])


@model
def poisson_regression(rng: Rng) -> cp.Problem:
    X, w = np.c_[np.ones(60), rng.normal(size=(60, 4))], cp.Variable(5)
    counts = rng.poisson(np.exp(X @ [5, 1, -1, 0.5, 0]))
    return cp.Problem(cp.Minimize(cp.sum(cp.exp(X @ w)) - counts @ X @ w))


@model
def entropic_transport(rng: Rng) -> cp.Problem:
    plan, costs = cp.Variable((8, 8)), np.subtract.outer(*rng.random((2, 8))) ** 2
    limits = [cp.sum(plan, axis) == rng.dirichlet(np.ones(8)) for axis in (0, 1)]
    return cp.Problem(cp.Minimize(cp.vdot(costs, plan) - 0.02 * cp.sum(cp.entr(plan))), limits)


@model
def network_utility(rng: Rng) -> cp.Problem:
    routes, rates = (rng.random((12, 20)) < 0.25) | np.eye(12, 20, dtype=bool), cp.Variable(20)
    limits = [routes @ rates <= 10 ** rng.uniform(1, 4, 12), rates <= 1e4]
    return cp.Problem(cp.Maximize(cp.sum(cp.log(rates))), limits)


@model
def matrix_balancing(rng: Rng) -> cp.Problem:
    prior, X = 10 ** rng.uniform(0, 3, (6, 6)), cp.Variable((6, 6))
    truth = prior * rng.uniform(0.5, 2, (6, 6))
    limits = [cp.sum(X, axis) == truth.sum(axis) for axis in (0, 1)]
    return cp.Problem(cp.Minimize(cp.sum(cp.kl_div(X, prior))), limits)
