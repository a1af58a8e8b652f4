"""The structured variational inequality (1.9)-(1.10), with any number of blocks.

The methods borrow two words from mechanics. A *force* is a value f(x) of an operator, which for an
optimisation problem is the objective's gradient. A *reaction* is the term A' multiplier that
balances it at a solution.
"""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqp_jax._core.checks import as_array, is_affine, require_count
from sqp_jax._core.couplings import Entrywise, as_coupling
from sqp_jax._core.named import require_names
from sqp_jax._core.operators import Affine, Distance, Zero
from sqp_jax._core.sets.base import ConvexSet, Projected
from sqp_jax._core.sets.box import Box, Free, NonNegative
from sqp_jax._core.sets.product import map_sets
from sqp_jax._core.sets.psd import PSDCone
from sqp_jax._core.terms.base import Proximal, Term, as_term
from sqp_jax._jax.functions import as_pytree
from sqp_jax._jax.trees import Node, static

Arrays = tuple[Array, ...]


class Point(Node):
    """A point z = (x, multiplier).

    For `solve`, `x` holds one array a block. For a front end it is one array.
    As a start, a `multiplier` of None means zero.
    """

    x: Any
    multiplier: Any = None


# The default domain. With a term it stands for `Free()`.
_UNSTATED = NonNegative()


class Block(Node):
    """One block of variables in a `Problem`, with its operator, coupling, set and nonsmooth term.

    Args:
        operator: a monotone map from the block's array to an array of the same shape. None is 0.
        coupling: a dense or sparse matrix, a linear function, or None for no constraints. If `rhs`
            is a dict, it is a dict of those, over some of the same names.
        domain: a built-in set, or any object whose `project(x)` projects on a closed convex set.
            With a term, the default is `Free()`.
        shape: the block's shape, where neither a matrix nor the data of its set or term gives it.
        term: a convex function that is added to the objective: a built-in term, or any object whose
            `prox(x, step)` is the u that minimises `step * g(u) + |u - x|^2 / 2`.
        dtype: `complex` or `float`. By default a block is complex if its set allows that, and its
            operator, its start or one of its constraints is. It does not set the precision.
    """

    operator: Any = None
    coupling: Any = None
    domain: Any = _UNSTATED
    shape: Any = static(default=None)
    term: Any = None
    dtype: Any = static(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if not (self.operator is None or callable(self.operator)):
            kind = type(self.operator).__name__
            raise ValueError(f"operator must be callable or None, but is {kind}")
        term = None if self.term is None else as_term(self.term)
        domain = _as_set(Free() if term and self.domain is _UNSTATED else self.domain)
        if term:
            _require_pair(term, domain)
        dtype = _as_kind(self.dtype)
        if dtype is complex and (domain._is_real or (term and term._is_real)):
            culprit = type(domain if domain._is_real else term).__name__
            raise ValueError(f"a complex block cannot have {culprit}, which is for real numbers")
        vars(self).update(
            operator=Zero() if self.operator is None else as_pytree(self.operator),
            coupling=as_coupling(self.coupling),
            domain=domain,
            shape=_as_shape(self.shape),
            term=term,
            dtype=dtype,
        )

    @property
    def _is_slack(self) -> bool:
        """Whether the block is a slack variable: its operator is 0, and its coupling is -I."""
        return (
            isinstance(self.operator, Zero)
            and type(self.coupling) is Entrywise
            and not self.coupling.stacked
        )

    def _is_affine(self, dtype: Any) -> bool:
        if isinstance(self.operator, Zero | Affine | Distance):
            return True
        return is_affine(self.operator, jax.ShapeDtypeStruct(self.shape, dtype))


class Stack(Block):
    """Like blocks, joined along a new first axis. Each array of its data has that axis first."""

    # Whether its members alternate with those of the stack before it, in the user's order.
    follows: bool = static(default=False, kw_only=True)


def slack_block(domain: ConvexSet, rhs: Array) -> Block:
    return Block(Zero(), Entrywise(jnp.full((), -1, rhs.dtype)), domain)._with(shape=rhs.shape)


class Problem(Node):
    """A structured monotone variational inequality: blocks that are tied by linear constraints.

    Each block has an operator `f_i`, a coupling `A_i` and a set `X_i`. A solution is an `x_i` in
    each set, and a multiplier, such that `sum_i A_i x_i = rhs` and

        <y_i - x_i, f_i(x_i) - A_i' multiplier> >= 0  for all y_i in X_i.

    A block's nonsmooth term `g_i` adds `g_i(y_i) - g_i(x_i)` to the left side.

    Args:
        blocks: one `Block`, or a sequence of them.
        rhs: the right-hand side; zero if omitted. A dict gives constraints of different shapes
            their own names, and the multiplier is then a dict too.
    """

    blocks: Any
    rhs: Any = None

    def __post_init__(self) -> None:
        blocks = self.blocks if isinstance(self.blocks, Sequence) else (self.blocks,)
        if not blocks:
            raise ValueError("blocks must hold at least one Block")
        for i, block in enumerate(blocks):
            if not isinstance(block, Block):
                raise ValueError(f"blocks[{i}] must be a Block, but is {type(block).__name__}")
        rhs = _as_rhs(self.rhs)
        for i, block in enumerate(blocks):
            _require_same_names(f"blocks[{i}].coupling", block.coupling, rhs)
        vars(self).update(blocks=tuple(blocks), rhs=rhs)

    # The rest is for use by methods. By then `prepare` has fixed every shape and the precision.

    def evaluate(self, x: Arrays) -> Arrays:
        """`f_i(x_i)` for each block. For use inside a `Method`."""
        return tuple(block.operator(part) for block, part in zip(self.blocks, x, strict=True))

    def violation(self, x: Arrays) -> Array:
        """`sum_i A_i x_i - rhs`. For use inside a `Method`."""
        return self._couple(x) - self.rhs

    def adjoint(self, multiplier: Array) -> Arrays:
        """`A_i' multiplier` for each block. For use inside a `Method`."""
        return tuple(self._adjoint(i, multiplier) for i in range(len(self.blocks)))

    def project(self, x: Arrays) -> Arrays:
        """The projection of each block on its set. For use inside a `Method`."""
        return map_sets(lambda domain, part: domain.project(part), self._domains, x)

    def prox(self, x: Arrays, step: Any) -> Arrays:
        """The prox of `step` times each block's term, within its set. For use inside a `Method`.

        `step` is a number, or a tuple with one for each block. With no terms, this is `project`.
        """
        steps = step if isinstance(step, tuple) else (step,) * len(x)
        sets = [i for i, domain in enumerate(self._domains) if not domain._has_term]
        parts = zip(self._domains, self._project_some(x, sets), steps, strict=True)
        return tuple(domain._prox(v, t) if domain._has_term else v for domain, v, t in parts)

    def _project_some(self, x: Arrays, which: Sequence[int]) -> Arrays:
        """x with the blocks that have these indices projected on their sets."""
        some = self._with(blocks=tuple(self.blocks[i] for i in which))
        projected = dict(zip(which, some.project(tuple(x[i] for i in which)), strict=True))
        return tuple(projected.get(i, part) for i, part in enumerate(x))

    def _apply(self, i: int, part: Array) -> Array:
        return jnp.reshape(self.blocks[i].coupling.apply(part), self.rhs.shape)

    def _adjoint(self, i: int, multiplier: Array) -> Array:
        return jnp.reshape(self.blocks[i].coupling.adjoint(multiplier), self.blocks[i].shape)

    def _couple(self, x: Arrays) -> Array:
        return jnp.asarray(sum(self._apply(i, part) for i, part in enumerate(x)))

    def _field(self, z: Point) -> Point:
        """The map Q(z) of (1.10): f(x) - A' multiplier for the blocks, and A x - b."""
        forces = zip(self.evaluate(z.x), self.adjoint(z.multiplier), strict=True)
        return Point(tuple(f - reaction for f, reaction in forces), self.violation(z.x))

    def _in_order(self) -> list[list[int]]:
        """The blocks in consecutive groups, such that no two in a group share a constraint.

        A block's prediction depends on the others only through the constraints. So the blocks of a
        group can be predicted together. The exception is a group of stacks, whose members take
        turns.
        """
        groups: list[list[int]] = []
        for i, block in enumerate(self.blocks):
            last = [self.blocks[j] for j in groups[-1]] if groups else []
            if isinstance(block, Stack):
                joins = block.follows
            else:
                apart = (
                    not isinstance(b, Stack) and not block.coupling.meets(b.coupling) for b in last
                )
                joins = bool(last) and all(apart)
            if not joins:
                groups.append([])
            groups[-1].append(i)
        return groups

    def _recoupled(self, couplings: Sequence[Any]) -> Self:
        pairs = zip(self.blocks, couplings, strict=True)
        return self._with(blocks=tuple(block._with(coupling=c) for block, c in pairs))

    def _with_domains(self, domains: Sequence[ConvexSet]) -> Self:
        pairs = zip(self.blocks, domains, strict=True)
        return self._with(blocks=tuple(block._with(domain=domain) for block, domain in pairs))

    def _without_slack(self) -> tuple["Problem", ConvexSet | None]:
        """The problem without its slack block, and that block's set.

        Only a last block on intervals is removed. If there is none, the set is None.
        """
        *others, last = self.blocks
        if others and last._is_slack and last.domain._separable:
            return self._with(blocks=tuple(others)), last.domain
        return self, None

    def _zeros(self) -> Point:
        x = tuple(jnp.zeros(block.shape, self._dtype) for block in self.blocks)
        return Point(x, jnp.zeros_like(self.rhs))

    def _nearest_to_origin(self) -> Arrays:
        pairs = zip(self._domains, self._zeros().x, strict=True)
        return tuple(domain._nearest_to_origin(zero) for domain, zero in pairs)

    @property
    def _domains(self) -> tuple[ConvexSet, ...]:
        return tuple(block.domain for block in self.blocks)

    @property
    def _row_counts(self) -> tuple[int, int]:
        """Upper bounds on the number of rows with several variables, and on the equalities."""
        return int(self.rhs.size), int(self.rhs.size)

    @property
    def _on_boxes(self) -> bool:
        """Whether every set is a product of intervals, so that projections are cheap."""
        return all(domain._separable for domain in self._domains)

    @property
    def _has_terms(self) -> bool:
        return any(domain._has_term for domain in self._domains)

    @property
    def _is_projection(self) -> bool:
        """Whether the problem is to find the feasible point nearest to a given one.

        Its operators are then finite everywhere, and it cannot be unbounded.
        """
        return all(isinstance(b.operator, Distance) for b in self.blocks) and not self._has_terms

    @property
    def _dtype(self) -> Any:
        return self.rhs.dtype

    @property
    def _size(self) -> int:
        return int(self.rhs.size) + sum(math.prod(block.shape) for block in self.blocks)


def _project(domain: Any, x: Array) -> Any:
    return domain.project(x)


def _as_set(domain: Any) -> ConvexSet:
    if isinstance(domain, type):
        raise ValueError(f"domain must be an instance: write {domain.__name__}()")
    if isinstance(domain, ConvexSet) and domain._is_built_in:
        return domain
    if not callable(getattr(domain, "project", None)):
        kind, remedy = type(domain).__name__, "; pass it as term" * hasattr(domain, "prox")
        raise ValueError(f"domain must have a project method, but is {kind}{remedy}")
    if jax.tree_util.all_leaves([domain]):
        return Projected(as_pytree(domain.project))
    return Projected(jax.tree_util.Partial(_project, domain))


def _require_pair(term: Term, domain: ConvexSet) -> None:
    """Refuse a term and a set whose joint prox has no closed form."""
    is_box, is_cone = type(domain) in (Box, NonNegative), type(domain) is PSDCone
    if type(domain) is Free or (term._separable and is_box) or (term._is_spectral and is_cone):
        return
    names = [
        "one of your own" if isinstance(part, Proximal | Projected) else type(part).__name__
        for part in (term, domain)
    ]
    raise ValueError(
        f"the term ({names[0]}) cannot share a block with the domain ({names[1]}). Give the domain "
        "another block, and tie the two by the constraint x - y = 0"
    )


def _as_kind(dtype: Any) -> type | None:
    if dtype is None:
        return None
    try:
        return {"c": complex, "f": float}[np.dtype(dtype).kind]
    except (KeyError, TypeError):
        raise ValueError(f"dtype must be float, complex or None, but is {dtype!r}") from None


def _as_rhs(rhs: Any) -> Any:
    if not isinstance(rhs, Mapping) or hasattr(rhs, "tocoo"):
        return None if rhs is None else as_array("rhs", rhs, complex_too=True)
    if not rhs or not all(isinstance(name, str) for name in rhs):
        raise ValueError("a dict as rhs must have at least one name, and each must be a string")
    parts = {name: 0.0 if part is None else part for name, part in rhs.items()}
    return {name: as_array(f"rhs[{name!r}]", v, complex_too=True) for name, v in parts.items()}


def _require_same_names(name: str, coupling: Any, rhs: Any) -> None:
    if coupling is not None and isinstance(coupling, dict) != isinstance(rhs, dict):
        raise ValueError(f"{name} must be a dict if rhs is one, and only then")
    if isinstance(coupling, dict):
        require_names(name, coupling, rhs)


def _as_shape(shape: Any) -> tuple[int, ...] | None:
    if shape is None:
        return None
    lengths = (shape,) if isinstance(shape, numbers.Number) else shape
    return tuple(require_count("each length in shape", length) for length in lengths)
