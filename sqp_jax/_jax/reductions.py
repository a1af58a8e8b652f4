"""Several reductions (sums, norms and maxima) in one pass over memory.

XLA gives each reduction of a large array its own kernels: two on a GPU, and three or four on a CPU.
`at_once(Norm(x), Largest(y), Dot(x, y))` takes two kernels in all, and stores none of the terms.
Each argument of a reduction may be a pytree.
"""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqp_jax._jax.devices import by_platform

# A stack of up to this many matrices is taken apart, so that it can share a pass with single
# matrices of the same size.
_MAX_UNSTACKED = 4
# An array with more entries is reduced by rows first. A CPU adds in order, and one long sum would
# lose digits.
_MAX_IN_ORDER = 1024
# The most reductions in one GPU kernel. Each may take 8 kB of shared memory, and a kernel that
# needs more than 48 kB does not compile.
_MAX_ON_GPU = 5


@dataclass_transform(frozen_default=True)
@dataclasses.dataclass(frozen=True)
class Reduction:
    """A request for one number, computed from all the entries of `values`."""

    values: Any

    # How two terms are combined, how the same is done along an array, and the value for no terms.
    combine: ClassVar[Any] = staticmethod(jnp.add)
    along: ClassVar[Any] = staticmethod(jnp.sum)
    neutral: ClassVar[float] = 0

    def __init_subclass__(cls) -> None:
        # `register_dataclass` is not used, because JAX 0.10 then confuses classes with equal
        # fields.
        jax.tree_util.register_pytree_node(
            dataclasses.dataclass(frozen=True)(cls),
            lambda reduction: (tuple(vars(reduction).values()), None),
            lambda _, fields: cls(*fields),
        )

    def terms(self) -> list[Array]:
        return jax.tree.leaves(self.values)

    def finished(self, value: Array) -> Array:
        return value


class Sum(Reduction):
    pass


class Dot(Reduction):
    others: Any

    def terms(self) -> list[Array]:
        return jax.tree.leaves(jax.tree.map(jnp.multiply, self.values, self.others))


class Norm(Reduction):
    def terms(self) -> list[Array]:
        return [leaf * leaf for leaf in super().terms()]

    def finished(self, value: Array) -> Array:
        return jnp.sqrt(value)


class Largest(Reduction):
    """The largest magnitude: 0 if there is no entry, and infinite if any is NaN."""

    combine, along = staticmethod(jnp.maximum), staticmethod(jnp.max)

    def terms(self) -> list[Array]:
        # A NaN is made infinite first, because XLA's vectorised maximum may drop it.
        return [jnp.where(jnp.isnan(leaf), jnp.inf, jnp.abs(leaf)) for leaf in super().terms()]


class Smallest(Reduction):
    combine, along, neutral = staticmethod(jnp.minimum), staticmethod(jnp.min), np.inf


class All(Reduction):
    combine, along, neutral = staticmethod(jnp.minimum), staticmethod(jnp.min), True

    def terms(self) -> list[Array]:
        return super().terms() or [jnp.asarray(True)]


class AllFinite(All):
    def terms(self) -> list[Array]:
        return [jnp.isfinite(leaf) for leaf in super().terms()]


@jax.jit
def at_once(*reductions: Any) -> Any:
    """Compute each reduction. An argument may also be a pytree of reductions."""
    asked, structure = jax.tree.flatten(reductions, lambda node: isinstance(node, Reduction))
    # Terms of one shape share a pass. This maps each shape to the terms of each reduction.
    passes: dict[tuple[int, ...], dict[int, Array]] = {}
    for i, reduction in enumerate(asked):
        for term in _pieces(reduction.terms()):
            terms = passes.setdefault(term.shape, {})
            terms[i] = reduction.combine(terms[i], term) if i in terms else term

    parts: list[list[Array]] = [[] for _ in asked]
    for terms in passes.values():
        found = _one_pass([asked[i] for i in terms], list(terms.values()))
        for i, value in zip(terms, found, strict=True):
            parts[i].append(value)
    pairs = zip(asked, parts, strict=True)
    return jax.tree.unflatten(
        structure, [r.finished(functools.reduce(r.combine, p)) for r, p in pairs]
    )


def _pieces(arrays: list[Array]) -> Iterator[Array]:
    for array in arrays:
        is_short_stack = array.ndim == 3 and 0 < len(array) <= _MAX_UNSTACKED
        yield from array if is_short_stack else [array]


def _one_pass(reductions: list[Reduction], terms: Sequence[Array]) -> Sequence[Array]:
    # On an explicit mesh, JAX would ask that all the terms be sharded alike.
    if len(terms) == 1 or terms[0].size <= 1 or any(_has_explicit_axes(t) for t in terms):
        return [r.along(term, initial=r.neutral) for r, term in zip(reductions, terms, strict=True)]

    def in_groups() -> Sequence[Array]:
        groups = [slice(k, k + _MAX_ON_GPU) for k in range(0, len(terms), _MAX_ON_GPU)]
        return tuple(value for g in groups for value in _together(reductions[g], terms[g]))

    if len(terms) <= _MAX_ON_GPU:
        return _together(reductions, terms)
    return by_platform(cpu=lambda: _together(reductions, terms), accelerator=in_groups)


def _together(reductions: list[Reduction], terms: Sequence[Array]) -> Sequence[Array]:
    def combine(left: Sequence[Array], right: Sequence[Array]) -> tuple[Array, ...]:
        return tuple(r.combine(a, b) for r, a, b in zip(reductions, left, right, strict=True))

    # If the terms had different widths, a GPU would give each four times the shared memory.
    widest = max((term.dtype for term in terms), key=lambda dtype: dtype.itemsize)
    found = tuple(term.astype(widest) for term in terms)
    neutrals = tuple(np.asarray(r.neutral, widest) for r in reductions)
    if found[0].size > _MAX_IN_ORDER and found[0].ndim > 1:
        found = jax.lax.reduce(found, neutrals, combine, [found[0].ndim - 1])
    found = jax.lax.reduce(found, neutrals, combine, range(found[0].ndim))
    return tuple(value.astype(term.dtype) for value, term in zip(found, terms, strict=True))


def _has_explicit_axes(array: Array) -> bool:
    return jax.sharding.AxisType.Explicit in jax.typeof(array).sharding.mesh.axis_types
