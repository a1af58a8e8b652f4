"""The linear maps A_i, from a block to the constraints."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqp_jax._core.checks import Checks, as_array
from sqp_jax._jax import jaxprs
from sqp_jax._jax.control import is_traced, repeat, varying_like
from sqp_jax._jax.functions import Staged, as_pytree
from sqp_jax._jax.trees import Node, positive_or, static
from sqp_jax._linalg.krylov import pseudorandom

Shape = tuple[int, ...]
EntryMap = Callable[[Array], Array]

# The random vectors from which the entries of a linear function are estimated. Eight give the norm
# of a row to about a quarter.
_SAMPLES = 8


class Coupling(Node):
    """A linear map. Its results have the right number of entries, and the caller reshapes them."""

    def apply(self, x: Array) -> Array:
        raise NotImplementedError

    def adjoint(self, y: Array) -> Array:
        raise NotImplementedError

    def entries(self, function: EntryMap) -> "Coupling | None":
        """The map whose matrix is `function` of this one's, or None if the matrix is unknown.

        `function` acts entry by entry, and keeps 0 at 0.
        """
        raise NotImplementedError

    def squares(self) -> "Coupling":
        """The map whose matrix holds the squares of this one's entries, or an estimate of it."""
        squared = self.entries(jnp.square)
        assert squared is not None
        return squared

    def magnitudes(self) -> "Coupling":
        """The map whose entries are the magnitudes of this one's, or a low estimate of it."""
        absolute = self.entries(jnp.abs)
        assert absolute is not None
        return absolute

    def dense(self, source: Shape, target: Shape, dtype: Any) -> Array:
        """The matrix of the map between flattened arrays of these shapes."""
        m, n = math.prod(target), math.prod(source)
        units = jnp.eye(n, dtype=dtype).reshape(n, *source)
        return jax.vmap(self.apply)(units).reshape(n, m).T

    def summed(self, x: Array) -> Array:
        """For a stack of maps and a stack of blocks, the sum of each map's result on its block."""
        return jnp.sum(jax.vmap(lambda member, part: member.apply(part))(self, x), 0)

    def mapped(self, change: Callable[..., Any], *arrays: Array) -> Any:
        """The map with `change(part, *arrays)` for each plain part, or None if any gives None.

        The arrays have the block's shape.
        """
        return change(self, *arrays)

    def scaled(self, scales: Array) -> "Coupling":
        """The map x -> A (scales * x)."""
        target = jax.eval_shape(self.apply, scales).shape
        return LinearFunction(jax.tree_util.Partial(_of_scaled, self, scales), scales.shape, target)

    def meets(self, other: "Coupling") -> bool:
        """Whether the two maps may have nonzero entries in the same row."""
        return not isinstance(self, Absent) and not isinstance(other, Absent)

    def in_float32(self) -> "Coupling":
        """The same map, for arrays in single precision."""
        raise NotImplementedError

    def _check(self, checks: Checks, name: str) -> None:
        """Check the map's data."""


def _of_scaled(coupling: Coupling, scales: Array, x: Array) -> Array:
    return coupling.apply(scales * x)


class Matrix(Coupling):
    """An m x n matrix. It acts on the flattened block, or on each column of a block of n rows."""

    values: Any

    @property
    def size(self) -> Shape:
        return tuple(self.values.shape)

    @property
    def long_rows(self) -> int:
        """At most how many rows have more than one entry."""
        return self.size[0]

    def apply(self, x: Array) -> Array:
        return jnp.matmul(self.values, self._columns(x, 1), precision="highest")

    def adjoint(self, y: Array) -> Array:
        return jnp.matmul(self._columns(y, 0).T, self.values, precision="highest").T

    def entries(self, function: EntryMap) -> Self:
        return self._with(values=function(self.values))

    def dense(self, source: Shape, target: Shape, dtype: Any) -> Array:
        copies = math.prod(source) // self.size[1]
        return (
            jnp.kron(self._table(), jnp.eye(copies, dtype=dtype)) if copies > 1 else self._table()
        )

    def scaled(self, scales: Array) -> Coupling:
        if scales.size != self.size[1]:
            return super().scaled(scales)
        return self.rescaled(jnp.ones(self.size[0], scales.dtype), scales.ravel())

    def rescaled(self, rows: Array, columns: Array) -> Self:
        """The matrix with each of its rows and its columns multiplied by a number."""
        if not self.values.size:
            return self
        i, j = self.coordinates()
        factors = jnp.take(rows, i, mode="clip") * jnp.take(columns, j, mode="clip")
        return self._with(values=self.values * factors)

    def _table(self) -> Array:
        return jnp.asarray(self.values)

    def astype(self, dtype: Any) -> Self:
        return self._with(values=jnp.asarray(self.values, dtype))

    def coordinates(self) -> tuple[Array, Array]:
        """The row and the column of each of `values`, broadcastable against them."""
        rows, columns = (jnp.arange(length, dtype=jnp.int32) for length in self.size)
        return rows[:, None], columns[None, :]

    def diagonal(self) -> Array:
        return jnp.diagonal(self.values)

    def _columns(self, x: Array, axis: int) -> Array:
        length = self.size[axis]
        return x.ravel() if x.size == length else x.reshape(length, -1)

    def _check(self, checks: Checks, name: str) -> None:
        checks.finite(name, self.values)


class SparseMatrix(Matrix):
    """A matrix in coordinate form. Repeated entries add up, and those out of range are padding."""

    rows: Any
    columns: Any
    dimensions: Shape = static()
    # How many rows are known to have at most one entry.
    short_rows: int = static(default=0)

    @property
    def long_rows(self) -> int:
        return self.size[0] - self.short_rows

    @property
    def size(self) -> Shape:
        return self.dimensions

    def apply(self, x: Array) -> Array:
        return self._product(self._columns(x, 1), self.columns, self.rows, self.size[0])

    def adjoint(self, y: Array) -> Array:
        return self._product(self._columns(y, 0), self.rows, self.columns, self.size[1])

    def coordinates(self) -> tuple[Array, Array]:
        return self.rows, self.columns

    def diagonal(self) -> Array:
        entries = jnp.where(self.rows == self.columns, self.values, 0)
        return jax.ops.segment_sum(entries, self.rows, self.size[0])

    def with_entries(self, count: int) -> Self:
        """The matrix cut or padded to so many stored entries."""

        def resized(array: Any, fill: int) -> Any:
            xp = jnp if isinstance(array, jax.Array) else np
            return xp.pad(array[:count], (0, max(count - len(array), 0)), constant_values=fill)

        rows, columns = resized(self.rows, self.size[0]), resized(self.columns, self.size[1])
        return self._with(values=resized(self.values, 0), rows=rows, columns=columns, short_rows=0)

    def _table(self) -> Array:
        table = jnp.zeros(self.size, self.values.dtype)
        return (
            table.at[self.rows, self.columns].add(self.values, mode="drop") if table.size else table
        )

    def _product(self, x: Array, sources: Array, targets: Array, length: int) -> Array:
        if x.size == 0 or self.values.size == 0:
            return jnp.zeros((length, *x.shape[1:]), x.dtype)
        values = self.values.reshape(-1, *(1,) * (x.ndim - 1))
        terms = values * jnp.take(x, sources, axis=0, mode="clip")
        return jax.ops.segment_sum(terms, targets, length)

    def _check(self, checks: Checks, name: str) -> None:
        if is_traced(self):
            checks.finite(name, self.values)
            return
        for k in np.flatnonzero(~np.isfinite(self.values))[:1]:
            entry = f"{name}[{self.rows[k]}, {self.columns[k]}] = {self.values[k]}"
            raise ValueError(f"{name} must be finite: {entry}")


def count_short_rows(rows: np.ndarray, height: int) -> int:
    """How many rows have at most one entry, given the row of each entry."""
    return height - int(np.sum(np.bincount(rows) > 1))


def no_entries(rows: int, columns: int, dtype: Any) -> SparseMatrix:
    index = np.zeros(0, np.int32)
    return SparseMatrix(np.zeros(0, dtype), index, index, (rows, columns))


class Entrywise(Coupling):
    """x -> scale * x. A `scale` with one more axis than x stacks several scaled copies."""

    scale: Any
    stacked: bool = static(default=False)

    def apply(self, x: Array) -> Array:
        return jnp.asarray(self.scale * (x[None] if self.stacked else x))

    def adjoint(self, y: Array) -> Array:
        scaled = jnp.asarray(self.scale * y)
        # On a CPU, XLA fuses a `sum` over this axis with the products before it, and repeats them.
        return functools.reduce(jnp.add, list(scaled)) if self.stacked else scaled

    def entries(self, function: EntryMap) -> Self:
        return self._with(scale=function(self.scale))


class Diagonal(Entrywise):
    """A user's function that has been found to multiply each entry by a number."""

    def scaled(self, scales: Array) -> Self:
        return self._with(scale=self.scale * scales)


class Segment(Coupling):
    """x -> value * x, flattened, with rows of zeros before and after it."""

    value: Array
    before: int = static()
    after: int = static()

    def apply(self, x: Array) -> Array:
        return jnp.pad(self.value * x.ravel(), (self.before, self.after))

    def adjoint(self, y: Array) -> Array:
        return self.value * y[self.before : len(y) - self.after]

    def entries(self, function: EntryMap) -> Self:
        return self._with(value=function(self.value))


class Absent(Coupling):
    """The coupling of a block that enters no constraint."""

    source: Shape = static()
    target: Shape = static()

    def apply(self, x: Array) -> Array:
        return jnp.zeros(self.target, x.dtype)

    def adjoint(self, y: Array) -> Array:
        return jnp.zeros(self.source, y.dtype)

    def entries(self, function: EntryMap) -> Self:
        return self

    def scaled(self, scales: Array) -> Self:
        return self


class LinearFunction(Coupling):
    """A linear map known only by its action. JAX finds the adjoint."""

    function: Callable[[Array], Array]
    source: Shape = static()
    target: Shape = static()

    def apply(self, x: Array) -> Array:
        return self.function(x)

    def adjoint(self, y: Array) -> Array:
        # Inside `shard_map`, JAX would sum a derivative at a shared point over the devices.
        origin, y = varying_like((jnp.zeros(self.source, y.dtype), y), (self, y))
        _, pull_back = jax.vjp(lambda x: varying_like(self.function(x), y), origin)
        result: Array = pull_back(y)[0]
        return result

    def entries(self, function: EntryMap) -> None:
        return None

    def squares(self) -> Coupling:
        return _SampledSquares(self, power=2)

    def magnitudes(self) -> Coupling:
        return _Sampled(self, power=1)

    def as_diagonal(self, dtype: Any) -> Coupling:
        """The same map with its entries known, if its trace shows that it acts entry by entry."""
        if not isinstance(self.function, Staged):
            return self
        factors = jaxprs.entrywise_factors(self.function.traced.program.value)
        if factors is None or 0 in self.source:
            return self
        scale = self.apply(jnp.ones(self.source, dtype))
        return Diagonal(scale.ravel()[0] if factors <= {()} else scale)

    def matrix(self, dtype: Any, most: int) -> Matrix | None:
        """The explicit matrix, or None if finding it needs an array of more than `most` entries."""
        m, n = math.prod(self.target), math.prod(self.source)
        if max(m, n) * n <= most:
            return Matrix(self.dense(self.source, self.target, dtype))
        if m * n > most or m > n:
            return None
        rows = jax.vmap(self.adjoint)(jnp.eye(m, dtype=dtype).reshape(m, *self.target))
        return Matrix(rows.reshape(m, n))


class _Sampled(Coupling):
    """An estimate of the map v -> |A|^p v, for v >= 0 and entrywise powers of A.

    It is the mean of |A (v^(1/p) * w)|^p over a few fixed random w. For p = 2 this is unbiased. For
    p = 1 it is exact only where a row has one entry, and is otherwise too low.
    """

    inner: LinearFunction
    power: int = static()

    def apply(self, x: Array) -> Array:
        return self._sample(self.inner.apply, x)

    def adjoint(self, y: Array) -> Array:
        return self._sample(self.inner.adjoint, y)

    def _sample(self, linear: EntryMap, v: Array) -> Array:
        weights = pseudorandom((_SAMPLES, *v.shape), v.dtype)
        weights /= _mean(jnp.abs(weights) ** self.power)[None] ** (1 / self.power)
        images = jax.vmap(linear)(weights * v[None] ** (1 / self.power))
        return _mean(jnp.abs(images) ** self.power)


class _SampledSquares(_Sampled):
    """The estimate for p = 2, which is exact for a row that is orthogonal to the others.

    Such rows are the rule in semidefinite programmes. Among thousands of them, random errors in the
    norms would spread the singular values so far that a solve took ten times the iterations.
    """

    def apply(self, x: Array) -> Array:
        return _gram_diagonal(self.inner.apply, x, self.inner.adjoint, super().apply(x))

    def adjoint(self, y: Array) -> Array:
        return _gram_diagonal(self.inner.adjoint, y, self.inner.apply, super().adjoint(y))


def _gram_diagonal(linear: EntryMap, v: Array, adjoint: EntryMap, rough: Array) -> Array:
    """The diagonal of G = A diag(v) A', given a `rough` estimate of it.

    For a random w, (G w)_i / w_i is G_ii plus terms from the rows that meet row i. So where those
    quotients agree to within half of their size, their middle is the better estimate.
    """

    def sample(seed: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        w = pseudorandom(rough.shape, rough.dtype, seed) * positive_or(jax.lax.rsqrt(rough), 0)
        back = adjoint(w)
        quotients = linear(v.reshape(back.shape) * back).reshape(w.shape) / w
        return jnp.minimum(ends[0], quotients), jnp.maximum(ends[1], quotients)

    low, high = repeat(_SAMPLES, sample, (rough + jnp.inf, rough - jnp.inf))
    middle = (low + high) / 2
    return jnp.where(high - low < middle / 2, middle, rough)


def _mean(samples: Array) -> Array:
    """The mean over a short first axis. A CPU takes ten times as long over `jnp.mean`."""
    return functools.reduce(jnp.add, list(samples)) / len(samples)


def as_matrix(name: str, value: Any, complex_too: bool = False) -> Matrix:
    """A dense, SciPy sparse or JAX sparse matrix as a coupling. Sparse stays sparse."""
    if isinstance(value, Matrix):
        return value
    if hasattr(value, "to_bcoo"):
        value = value.to_bcoo()
    if hasattr(value, "tocoo") or hasattr(value, "todense"):
        if len(value.shape) != 2:
            raise ValueError(f"{name} must be a matrix, but has shape {value.shape}")
        data, rows, columns = _coordinates(name, value)
        shape = tuple(map(int, value.shape))
        short = count_short_rows(rows, shape[0]) if hasattr(value, "tocoo") else 0
        return SparseMatrix(as_array(name, data, complex_too), rows, columns, shape, short)
    dense = as_array(name, value, complex_too)
    if np.ndim(dense) != 2:
        raise ValueError(f"{name} must be a matrix, but has shape {np.shape(dense)}")
    return Matrix(dense)


def _coordinates(name: str, sparse: Any) -> tuple[Any, Any, Any]:
    if hasattr(sparse, "tocoo"):
        coo = sparse.astype(sparse.dtype if sparse.dtype.kind in "fc" else float).tocsr(copy=True)
        coo.sum_duplicates()
        coo = coo.tocoo()
        return coo.data, coo.row.astype(np.int32), coo.col.astype(np.int32)
    if not hasattr(sparse, "update_layout"):
        raise ValueError(f"{name} is a JAX {type(sparse).__name__}: convert it to BCOO or BCSR")
    if sparse.n_batch or sparse.n_dense:
        sparse = sparse.update_layout(n_batch=0, n_dense=0)
    xp = jnp if is_traced(sparse.indices) else np
    rows, columns = xp.asarray(sparse.indices).T
    padding = (rows >= sparse.shape[0]) | (columns >= sparse.shape[1])
    with jax.ensure_compile_time_eval():
        return jnp.where(padding, 0, sparse.data), rows, columns


def matrix_target(name: str, matrix: Matrix, source: Shape) -> Shape:
    """The shape of the matrix's product with a block."""
    m, n = matrix.size
    if n != math.prod(source) and (n,) != source[:1]:
        raise ValueError(f"{name} has {n} columns, but the block has shape {source}")
    return (m,) if n == math.prod(source) else (m, *source[1:])


def as_coupling(value: Any, name: str = "coupling") -> Any:
    """What `Block` keeps of its `coupling`: None, a `Coupling`, a pytree callable, or a dict."""
    if value is None or isinstance(value, Coupling):
        return value
    # SciPy's dok matrices are mappings too.
    if isinstance(value, Mapping) and name == "coupling" and not hasattr(value, "tocoo"):
        return {k: as_coupling(v, f"coupling[{k!r}]") for k, v in value.items() if v is not None}
    return as_pytree(value) if callable(value) else as_matrix(name, value, complex_too=True)
