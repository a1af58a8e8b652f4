"""Problems that the benchmarks and the tests share."""

import os
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import scipy.io
import scipy.sparse

import sqp_jax as sj
from benchmarks.reference import Instance

RANGES = ((1.25, 2.0), (1.8, 2.0), (2.0, 3.0), (10.0, 12.0))
DATA = Path(os.environ.get("SQP_JAX_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
# Published by the Transportation Networks for Research Core Team.
BECKMANN = {
    "Braess": 386.0,
    "SiouxFalls": 4231335.28710744,
    "Anaheim": 1286032.171096,
    "Barcelona": 1265654.92203176,
    "ChicagoSketch": 17313018.7387477,
    "Winnipeg": 827911.494629963,
}
# Chicago Sketch's files do not state the factors with which its objective was found.
_FACTORS = {"ChicagoSketch": {"toll_factor": 0.02, "distance_factor": 0.04}}


def paper_instance(n: int, eigenvalues: tuple[float, float] = RANGES[0], seed: int = 0) -> Instance:
    Q, M, lower, upper = map(np.asarray, sj.random_instance(jax.random.key(seed), n, eigenvalues))
    return Instance(Q, lower, upper, ceiling=M)


def nearest(instance: Instance, **options) -> sj.Solution:
    bounds = {"lower": instance.lower, "upper": instance.upper, "ceiling": instance.ceiling}
    return sj.nearest_matrix(instance.Q, floor=instance.floor, **bounds, **options)


def three_blocks(instance: Instance) -> tuple[sj.Problem, sj.Point]:
    """(6.2)-(6.5), and the paper's start."""
    bounds = {"lower": instance.lower, "upper": instance.upper, "ceiling": instance.ceiling}
    problem = sj.three_block_problem(instance.Q, **bounds)
    return problem, sj.Point((np.eye(len(instance.Q)),) * 3, np.zeros(problem.rhs.shape))


def noisy_toeplitz(n: int, seed: int = 0) -> np.ndarray:
    """A damped oscillation's correlations, with noise in each lag and in each entry."""
    rng, lags = np.random.default_rng(seed), np.abs(np.subtract.outer(np.arange(n), np.arange(n)))
    by_lag = 0.95**lags * np.cos(rng.uniform(0, 1) * lags) + 0.1 * rng.normal(size=n)[lags]
    C = np.triu(by_lag + 0.1 * rng.normal(size=(n, n)), 1)
    return C + C.T + np.eye(n)


def kinship(n: int, seed: int = 0, largest: int = 50) -> scipy.sparse.csr_array:
    """Noisy correlations within shuffled families of 1 to `largest`, and none between them."""
    rng = np.random.default_rng(seed)
    ends = np.cumsum(rng.integers(1, largest + 1, n))
    families = np.split(rng.permutation(n).astype(np.int32), ends[ends < n])
    parts = []
    for members in families:
        size = len(members)
        C = np.triu(
            rng.choice([0.125, 0.25, 0.5], (size, size)) + rng.normal(0, 0.1, (size, size)), 1
        )
        parts.append(
            ((C + C.T + np.eye(size)).ravel(), members.repeat(size), np.tile(members, size))
        )
    values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    return scipy.sparse.csr_array((values, (rows, columns)), (n, n))


def factor_correlations(n: int, seed: int = 0, days: int = 250, missing: float = 0.3) -> np.ndarray:
    """Pairwise correlations of five-factor returns with gaps, which are not semidefinite."""
    rng = np.random.default_rng(seed)
    returns = rng.normal(size=(days, 5)) @ rng.normal(size=(5, n)) + rng.normal(size=(days, n))
    seen = (rng.random((days, n)) >= missing).astype(float)
    returns *= seen
    count, sums = seen.T @ seen, returns.T @ seen
    spread = (returns**2).T @ seen - sums**2 / count
    C = (returns.T @ returns - sums * sums.T / count) / np.sqrt(spread * spread.T)
    np.fill_diagonal(C, 1)
    return (C + C.T) / 2


class QP(NamedTuple):
    """The arguments of `solve_qp`, with a constant term and the optimal value."""

    P: object
    q: np.ndarray
    A: object
    lower: np.ndarray
    upper: np.ndarray
    constant: float
    optimum: float

    def errors(self, x: np.ndarray) -> tuple[float, float]:
        """The objective's relative error, and the worst violation over 1 + |row's value|."""
        x = np.asarray(x, float)
        value, rows = x @ (self.P @ x) / 2 + self.q @ x + self.constant, self.A @ x
        violation = np.maximum(self.lower - rows, rows - self.upper) / (1 + np.abs(rows))
        return abs(value / self.optimum - 1), max(violation.max(), 0)


def maros_meszaros(folder: Path) -> dict[str, QP]:
    problems = {}
    lists = (folder / "qp" / name for name in ("objectives.csv", "hard_objectives.csv"))
    for line in (line for path in lists for line in path.read_text().split()[1:]):
        name, optimum = line.split(",")
        file = scipy.io.loadmat(folder / "qp" / f"{name}.mat")
        q, lower, upper, constant = (file[key].astype(float).ravel() for key in "qlur")
        P, A = (scipy.sparse.csc_matrix(file[key], dtype=float) for key in "PA")
        problems[name] = QP(P, q, A, lower, upper, constant[0], float(optimum))
    return problems


def cart_pole(steps: int = 100) -> QP:
    """A controller that balances a pole. The variables are all the states, and then the inputs."""
    A = np.eye(4) + 0.02 * np.array([[0, 1, 0, 0], [0, 0, -1, 0], [0, 0, 0, 1], [0, 0, 15, 0]])
    B, states = 0.02 * np.array([[0], [1], [0], [-1.5]]), 4 * (steps + 1)
    motion = np.kron(np.eye(steps + 1, k=-1), A) - np.eye(states)
    pushes = np.kron(np.eye(steps + 1, steps, k=-1), B)
    rows = np.block([[motion, pushes], [np.zeros((steps, states)), np.eye(steps)]])
    start = np.pad([-1, 0, -0.1, 0], (0, 4 * steps))
    lower, upper = (np.append(start, np.full(steps, limit)) for limit in (-4, 4))
    P = np.diag([10, 1, 100, 1] * (steps + 1) + [0.01] * steps)
    P, rows = scipy.sparse.csc_matrix(P), scipy.sparse.csc_matrix(rows)
    return QP(
        P, np.zeros(states + steps), rows, lower, upper, 0, 449.8934 if steps == 100 else np.nan
    )


def read_network(folder: Path, name: str) -> sj.Network:
    paths = (folder / "traffic" / f"{name}_{part}.tntp" for part in ("net", "trips"))
    return sj.read_tntp(*paths, **_FACTORS.get(name, {}))


def grid_network(seed: int, side: int = 6, zones: int = 8) -> sj.Network:
    """A congested square grid of two-way roads, with zones at random junctions."""
    rng = np.random.default_rng(seed)
    nodes = rng.permutation(side**2).reshape(side, side)
    a = np.concatenate([nodes[:-1].ravel(), nodes[:, :-1].ravel()])
    b = np.concatenate([nodes[1:].ravel(), nodes[:, 1:].ravel()])
    times, capacities = rng.uniform(1, 5, (2, 2 * len(a)))
    demand = rng.uniform(0, 200, (zones, zones)) * (1 - np.eye(zones))
    return sj.Network(np.append(a, b), np.append(b, a), times, 100 * capacities, demand)


def beckmann(network: sj.Network, flow: np.ndarray) -> float:
    """The sum of the link costs' integrals, which the equilibrium minimises."""
    flow = np.asarray(flow)
    curve = network.b * flow * (flow / network.capacity) ** network.power / (network.power + 1)
    return float(np.sum(network.free_flow_time * (flow + curve) + network.toll * flow))
