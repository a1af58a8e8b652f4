"""All that relies on parts of CVXPY that are not its public interface."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse
from cvxpy import settings
from cvxpy.constraints import SOC, ExpCone, NonNeg, SvecPSD, Zero
from cvxpy.reductions.solution import Solution, failure_solution
from cvxpy.reductions.solvers import utilities
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
from cvxpy.utilities.psd_utils import TriangleKind

from sqp_jax._core.method import Method


class Result(NamedTuple):
    """A solve of the canonical form, in CVXPY's terms."""

    status: str
    value: float
    x: np.ndarray
    # The multiplier, or a certificate of infeasibility.
    y: np.ndarray
    seconds: float
    iterations: int
    extra: Any


class Interface(ConicSolver):
    """Asks CVXPY for the data that `solve_conic` takes, and gives it back a `Result`."""

    SUPPORTED_CONSTRAINTS: ClassVar[list[type]] = [Zero, NonNeg, SOC, SvecPSD, ExpCone]
    PSD_TRIANGLE_KIND = TriangleKind.LOWER
    PSD_SQRT2_SCALING = True
    EXP_CONE_ORDER: ClassVar[list[int]] = [0, 1, 2]

    def name(self) -> str:
        return "SQP_JAX"

    def import_solver(self) -> None:
        """It is imported already."""

    def supports_quad_obj(self) -> bool:
        return True

    def cite(self, data: Any) -> str:
        return "@misc{sqp_jax, title = {sqp\\_jax}, note = {See CITATION.cff in its repository}}"

    def invert(self, solution: Result, inverse_data: Any) -> Solution:
        statistics = {
            settings.SOLVE_TIME: solution.seconds,
            settings.NUM_ITERS: solution.iterations,
            settings.EXTRA_STATS: solution.extra,
        }
        constraints = inverse_data[self.EQ_CONSTR] + inverse_data[self.NEQ_CONSTR]
        duals = utilities.get_dual_values(solution.y, utilities.extract_dual_value, constraints)
        if solution.status not in settings.SOLUTION_PRESENT:
            is_proof = solution.status == cp.INFEASIBLE
            return failure_solution(solution.status, statistics, duals if is_proof else None)
        value, x = solution.value + inverse_data[settings.OFFSET], solution.x
        return Solution(solution.status, value, {inverse_data[self.VAR_ID]: x}, duals, statistics)


def cones_of(data: dict[str, Any]) -> dict[str, Any]:
    """The `cones` of `solve_conic`, from the data that CVXPY gives a solver."""
    sizes = data[ConicSolver.DIMS]
    return {"z": sizes.zero, "l": sizes.nonneg, "q": sizes.soc, "s": sizes.psd, "ep": sizes.exp}


class _SolveMethods(dict[Any, Any]):
    """CVXPY keeps the keyword `method` for itself, and looks its value up in this table."""

    def __missing__(self, method: Any) -> Any:
        if not isinstance(method, Method):
            raise KeyError(method)
        return lambda problem, *given, **options: problem._solve(*given, method=method, **options)


def pass_on_our_methods() -> None:
    """Make `problem.solve(method=...)` hand a `Method` to the solver. Names work as before."""
    cp.Problem.REGISTERED_SOLVE_METHODS = _SolveMethods(cp.Problem.REGISTERED_SOLVE_METHODS)


class _WithoutValues(Interface):
    """Stops before CVXPY puts in the parameters' values, which they need not have."""

    def apply(self, problem: Any) -> Any:
        return self._prepare_data_and_inv_data(problem)[1:]

    def solve_via_data(self, *_: Any, **__: Any) -> Any:
        raise TypeError("this interface only compiles a model")


class Model(NamedTuple):
    """A model's canonical form, as sparse linear maps of a vector of *inputs*.

    The inputs are each parameter's entries in C order, with the imaginary parts after the real ones
    if it is complex, and lastly a 1. A matrix's entry (i, j) is row `i + j * rows` of its map.
    """

    cones: dict[str, Any]
    c: scipy.sparse.coo_array
    A: scipy.sparse.coo_array
    b: scipy.sparse.coo_array
    P: scipy.sparse.coo_array | None
    # For each entry of each variable, k if it is entry k of x, counted from 1, or -k if it is minus
    # that entry, or 0 if it is 0. A complex variable has one such number in each part.
    places: list[np.ndarray]


def compile_model(
    problem: cp.Problem, parameters: Sequence[cp.Parameter], variables: Sequence[cp.Variable]
) -> Model:
    # A problem keeps only its latest compilation, so the user's own is left alone.
    copy = cp.Problem(problem.objective, problem.constraints)
    data, chain, _ = copy.get_problem_data(_WithoutValues(), enforce_dpp=True)
    form, reductions = data[settings.PARAM_PROB], chain.reductions
    n, lowering = form.x.size, _lowering(form, reductions, parameters)

    def of_inputs(tensor: Any) -> scipy.sparse.coo_array:
        # The tensor may have far more rows than entries, so only those in use are multiplied.
        tensor = scipy.sparse.coo_array(tensor)
        used, rows = np.unique(tensor.row, return_inverse=True)
        shape = len(used), tensor.shape[1]
        found = (
            scipy.sparse.csr_array((tensor.data, (rows, tensor.col)), shape) @ lowering
        ).tocoo()
        shape = tensor.shape[0], lowering.shape[1]
        return scipy.sparse.coo_array((found.data, (used[found.row], found.col)), shape)

    # CVXPY's rows are b + A x, with b as the last column, and its objective ends in a constant.
    rows = of_inputs(form.A)
    m = rows.shape[0] // (n + 1)
    c, A, b = _rows(of_inputs(form.q), 0, n), -_rows(rows, 0, m * n), _rows(rows, m * n, m)
    P = None if form.P is None else of_inputs(form.P)
    return Model(cones_of(data), c, A, b, P, _places(form, reductions, variables))


def _rows(matrix: scipy.sparse.coo_array, first: int, count: int) -> scipy.sparse.coo_array:
    kept = (first <= matrix.row) & (matrix.row < first + count)
    where = matrix.row[kept] - first, matrix.col[kept]
    return scipy.sparse.coo_array((matrix.data[kept], where), (count, matrix.shape[1]))


# CVXPY rewrites a complex, symmetric, diagonal or sparse array as real vectors. That only copies
# entries, perhaps negated. So an array that holds its entries' own numbers shows where each goes.


def _lowering(form: Any, reductions: Any, parameters: Sequence[cp.Parameter]) -> Any:
    """The map from the inputs to the vector of parameters that the canonical form takes."""
    numbered, mirrored, count = {}, {}, 0
    for parameter in parameters:
        parts = 2 if parameter.is_complex() else 1
        numbers = count + 1.0 + np.arange(parts * parameter.size).reshape(parts, *parameter.shape)
        own = numbered[parameter.id] = numbers[0] + 1j * numbers[1] if parts == 2 else numbers[0]
        mirrored[parameter.id] = own.conj().mT if is_mirrored(parameter) else own
        count += numbers.size

    def selection(values: dict[int, np.ndarray]) -> Any:
        for reduction in reductions:
            values = reduction.param_forward(values)
        sources = np.full(form.total_param_size + 1, count + 1)
        for own in form.parameters:
            first = form.param_id_to_col[own.id]
            sources[first : first + own.size] = np.ravel(values[own.id], order="F")
        where = np.arange(len(sources)), np.abs(sources) - 1
        return scipy.sparse.csr_array((np.sign(sources), where), (len(sources), count + 1))

    # CVXPY reads one triangle of a symmetric matrix. With the mean of both, so is its gradient.
    return (selection(numbered) + selection(mirrored)) / 2


def is_mirrored(parameter: cp.Parameter) -> bool:
    """Whether it was declared symmetric or Hermitian."""
    return any(parameter.attributes[key] for key in ("symmetric", "hermitian", "PSD", "NSD"))


def _places(form: Any, reductions: Any, variables: Sequence[cp.Variable]) -> list[np.ndarray]:
    values = {
        own.id: np.arange(own.size).reshape(own.shape, order="F") + form.var_id_to_col[own.id] + 1.0
        for own in form.variables
    }
    for reduction in reversed(reductions):
        values = reduction.var_forward(values)

    def dense(variable: cp.Variable) -> np.ndarray:
        # CVXPY drops a variable that has no entries.
        found: Any = values[variable.id] if math.prod(variable.shape) else np.zeros(variable.shape)
        found = found.toarray() if scipy.sparse.issparse(found) else found
        return np.asarray(found, complex if variable.is_complex() else float).reshape(
            variable.shape
        )

    return list(map(dense, variables))
