"""Conic programmes beside Clarabel, SCS and Moreau.

Each peer gets the same data, and runs at its own default tolerance, except that SCS's is tightened
to 1e-6. In the batches, the error is the relative distance of x from a far tighter solve, whose
optimality conditions are checked in NumPy. We take the loosest `tol` that is at least as accurate
as the peer.
"""

import csv
import functools
import multiprocessing
import time
from collections.abc import Callable
from decimal import Decimal
from pathlib import Path

import numpy as np
import scipy.sparse
import scipy.stats

import sqp_jax as sj
from benchmarks.families import control
from benchmarks.families.conic import Programme, pack, pieces
from benchmarks.output import Target
from benchmarks.problems import DATA
from benchmarks.timing import clock, in_turns

_TOLERANCES = 1e-4, 3e-5, 1e-5, 3e-6, 1e-6, 1e-7, 1e-8
_TIGHT = 1e-10
# A peer is stopped after this many seconds, which then count as its time.
_PATIENCE = 10
Answer = tuple[np.ndarray, np.ndarray]


def published(folder: Path) -> dict[str, str]:
    """SDPLIB's optimal values, as they are printed."""
    with open(folder / "objectives.csv") as file:
        return dict(list(csv.reader(file))[1:])


def agrees(printed: str, value: float) -> bool:
    """Whether a value is the printed one, to 1e-5 or to its last digit."""
    digit = 10.0 ** Decimal(printed).as_tuple().exponent
    return abs(value - float(printed)) <= max(1e-5 * abs(float(printed)), digit)


def _by_rows(cones: dict) -> np.ndarray:
    """The order of the rows for Clarabel and Moreau, which take a lower triangle by rows."""
    order = []
    for key, size, rows in pieces(cones):
        own = np.arange(rows.start, rows.stop)
        order.append(own[np.lexsort(np.triu_indices(size))] if key == "s" else own)
    return np.concatenate(order)


def _sparse(p: Programme, order: np.ndarray) -> tuple:
    P = scipy.sparse.csr_array((len(p.c),) * 2 if p.P is None else p.P)
    return P, scipy.sparse.csr_array(p.A)[order]


def by_clarabel(p: Programme) -> Callable[[], Answer]:
    import clarabel

    order, settings = _by_rows(p.cones), clarabel.DefaultSettings()
    (P, A), settings.verbose = _sparse(p, order), False
    kinds = clarabel.ZeroConeT, clarabel.NonnegativeConeT, clarabel.SecondOrderConeT
    kinds = dict(zip("zlqs", (*kinds, clarabel.PSDTriangleConeT), strict=True))
    cones = [kinds[key](size) for key, size, _ in pieces(p.cones) if size]
    data = scipy.sparse.triu(P).tocsc(), p.c, A.tocsc(), p.b[order], cones, settings

    def solve() -> Answer:
        found = clarabel.DefaultSolver(*data).solve()
        return np.array(found.x), np.array(found.z)[np.argsort(order)]

    return solve


def _moreau_cones(cones: dict):
    import moreau

    counts = {"num_zero_cones": cones.get("z", 0), "num_nonneg_cones": cones.get("l", 0)}
    return moreau.Cones(**counts, so_cone_dims=cones.get("q", []), psd_dims=cones.get("s", []))


def by_moreau(p: Programme) -> Callable[[], Answer]:
    import moreau

    order = _by_rows(p.cones)
    P, A = _sparse(p, order)

    def solve() -> Answer:
        found = moreau.Solver(P, p.c, A, p.b[order], _moreau_cones(p.cones)).solve()
        return found.x, found.z[np.argsort(order)]

    return solve


def by_scs(p: Programme) -> Callable[[], Answer]:
    import scs

    data = {"A": scipy.sparse.csc_matrix(p.A), "b": p.b, "c": p.c}

    def solve() -> Answer:
        found = scs.solve(data, p.cones, eps_abs=1e-6, eps_rel=1e-6, verbose=False)
        return found["x"], found["y"]

    return solve


def _in_child(peer: Callable, p: Programme, pipe) -> None:
    solve = peer(p)
    pipe.send("ready")
    start = time.perf_counter()
    x = solve()[0]
    pipe.send((time.perf_counter() - start, float(p.c @ x)))


def _patiently(peer: Callable, p: Programme) -> tuple[float, float]:
    """A peer's seconds and value, from a process that can be stopped. One that fails gets NaN."""
    context = multiprocessing.get_context("spawn")
    ours, its = context.Pipe()
    child = context.Process(target=_in_child, args=(peer, p, its))
    child.start()
    its.close()
    try:
        ours.recv()
        return ours.recv() if ours.poll(_PATIENCE) else (_PATIENCE, np.nan)
    except EOFError:  # it ran out of memory
        return _PATIENCE, np.nan
    finally:
        child.kill()
        child.join()


def sdplib(quick: bool) -> list[dict]:
    """The outside problems. The peers are timed on those with a cone of order 100 or more."""
    if not (folder := DATA / "sdp").is_dir():
        return []
    rows, ratios = [], {"Clarabel": [], "Moreau": [], "SCS": []}
    for name, printed in published(folder).items():
        p = Programme(*sj.read_sdpa(folder / f"{name}.dat-s"))
        order = max(p.cones["s"])
        if quick and order > 10:
            continue
        ours = clock(functools.partial(sj.solve_conic, *p), 3, patience=2)
        status, value = sj.Status(int(ours.result.status)).name, p.value(np.asarray(ours.result.x))
        verdicts = {"primal infeasible": "INFEASIBLE", "dual infeasible": "UNBOUNDED"}
        right = status == verdicts.get(printed, "CONVERGED")
        right &= printed in verdicts or agrees(printed, value)
        row = {"problem": name, "order": order, "variables": len(p.c), "status": status}
        row |= {"right": Target(int(right), int(name != "hinf1"), at_least=True)}
        row |= {
            "iterations": int(ours.result.iterations),
            "s": ours.seconds,
            "compiling s": ours.first,
        }
        for label, peer in zip(ratios, (by_clarabel, by_moreau, by_scs), strict=True):
            row[f"{label} s"] = ""
            if order >= 100:
                seconds, value = _patiently(peer, p)
                ratios[label].append(seconds / ours.seconds)
                mark = "over " if np.isnan(value) else "" if agrees(printed, value) else "wrong in "
                row[f"{label} s"] = f"{mark}{seconds:.3g}"
        rows.append(row)
    if ratios["SCS"]:
        means = {
            f"{k} s": Target(scipy.stats.gmean(v), 1, at_least=True) for k, v in ratios.items()
        }
        rows.append(dict.fromkeys(rows[0], "") | {"problem": "times as fast"} | means)
    return rows


def inequalities(quick: bool) -> list[dict]:
    """Each kind and size, with three dampings, in plain and in mixed units."""
    rows = []
    for kind in control.KINDS:
        for states in control.SIZES[:1] if quick else control.SIZES:
            cases = [control.generate(seed, kind, states) for seed in range(6)]
            found = [control.solve(case) for case in cases]
            rows.append({
                "inequality": kind,
                "states": states,
                "solved": Target(sum(bool(s.converged) for s in found), 6, at_least=True),
                "most iterations": Target(max(int(s.iterations) for s in found), 50),
                "error": max(map(control.error, cases, found)),
            })  # fmt: skip
    return rows


def max_cut(n: int, seed: int) -> Programme:
    """The least sum of x for which diag(x) is above a quarter of a random graph's Laplacian."""
    rng = np.random.default_rng([n, seed])
    weights = np.triu(rng.random((n, n)) * (rng.random((n, n)) < 0.5), 1)
    laplacian = np.diag((weights + weights.T).sum(1)) - weights - weights.T
    A = scipy.sparse.csr_array(-pack(np.eye(n)[:, None] * np.eye(n)).T)
    return Programme(np.ones(n), A, -pack(laplacian) / 4, {"s": [n]})


def portfolio(n: int, seed: int) -> Programme:
    """Long-only weights with the best worst-case return over an ellipsoid, less a cost of risk."""
    rng = np.random.default_rng(n)
    loadings, errors = rng.normal(size=(n, n // 5)), rng.normal(size=(n, 2 * n))
    risk = 0.02 * loadings @ loadings.T / (n // 5) + np.diag(rng.uniform(0.01, 0.05, n))
    root = 0.05 * np.linalg.cholesky(errors @ errors.T / (2 * n)).T
    A = np.zeros((2 * n + 2, n + 1))
    A[0, :n], A[1 : n + 1, :n], A[n + 1, n], A[n + 2 :, :n] = 1, -np.eye(n), -1, -root
    returns = np.random.default_rng([n, seed]).uniform(0.02, 0.12, n)
    cones = {"z": 1, "l": n, "q": [n + 1]}
    return Programme(np.r_[-returns, 1], A, np.eye(len(A))[0], cones, np.pad(risk, (0, 1)))


def _at_accuracy(solve: Callable, members: list[Programme], peer: np.ndarray) -> dict:
    truth = solve(_TIGHT)
    answers = np.atleast_2d(truth.x), np.atleast_2d(truth.multiplier)
    assert max(map(Programme.error, members, *answers)) < 100 * _TIGHT

    def error(x: np.ndarray) -> float:
        distances = np.linalg.norm(x - truth.x, axis=-1) / np.linalg.norm(truth.x, axis=-1)
        return float(np.max(distances))

    for tol in _TOLERANCES:
        found = solve(tol)
        if error(found.x) <= error(peer):
            break
    assert np.all(found.converged)
    errors = {"error": error(found.x), "its error": error(peer)}
    return {"tol": tol, "iterations": float(np.mean(found.iterations))} | errors


def _batch(name: str, members: list[Programme], most: float) -> dict:
    import moreau

    first, order = members[0], _by_rows(members[0].cones)
    (P, A), count = _sparse(first, order), len(members)
    c, b = np.array([p.c for p in members]), np.array([p.b for p in members])
    peer = moreau.CompiledSolver(
        *(len(first.c), len(first.b), P.indptr, P.indices, A.indptr, A.indices),
        _moreau_cones(first.cones),
        moreau.Settings(batch_size=count),
    )
    peer.setup(np.tile(P.data, (count, 1)), np.tile(A.data, (count, 1)))

    def solve(tol: float) -> sj.Solution:
        def member(c, b, tol):
            return sj.solve_conic(c, first.A, b, first.cones, first.P, tol=tol)

        return sj.solve_batch(member, c, b, np.full(count, tol))

    by_peer = functools.partial(peer.solve, c, b[:, order])
    row = {"problem": name, "members": count} | _at_accuracy(solve, members, by_peer().x)
    ours, its = in_turns({"ours": lambda: solve(row["tol"]), "its": by_peer}, 7).values()
    row |= {"ms each": 1e3 * ours / count, "peer": "Moreau"}
    return row | {"its ms": 1e3 * its / count, "ratio": Target(ours / its, most)}


def _single(name: str, p: Programme) -> dict:
    its = clock(by_clarabel(p), 15)
    row = {"problem": name, "members": 1}
    row |= _at_accuracy(lambda tol: sj.solve_conic(*p, tol=tol), [p], its.result[0])
    seconds = clock(lambda: sj.solve_conic(*p, tol=row["tol"]), 15).seconds
    row |= {"ms each": 1e3 * seconds, "peer": "Clarabel"}
    return row | {"its ms": 1e3 * its.seconds, "ratio": Target(seconds / its.seconds, 1)}


def batches(quick: bool) -> list[dict]:
    scale = 8 if quick else 1
    cuts = [
        _batch(f"max-cut, order {n}", [max_cut(n, k) for k in range(256 // scale)], most)
        for n, most in ((10, 1.0), (20, 0.5))
    ]
    portfolios = [portfolio(20, k) for k in range(1024 // scale)]
    single = _single("portfolio, 100 assets", portfolio(100, 0))
    return [*cuts, single, _batch("portfolio, 20 assets", portfolios, 1.0)]
