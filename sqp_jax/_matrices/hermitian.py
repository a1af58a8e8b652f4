"""Hermitian matrices stored as real ones, so that the methods need no complex numbers.

A + iB, with A symmetric and B skew, is *packed* as the real matrix A + B. Packing preserves inner
products, the diagonal, and entrywise products with symmetric weights. Every real square matrix is
the packed form of a Hermitian one.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from sqp_jax._core.sets.psd import PSDCone
from sqp_jax._linalg.spectral import PositivePart, positive_part


def pack(hermitian: Array) -> Array:
    return hermitian.real + hermitian.imag


def unpack(packed: Array) -> Array:
    return jax.lax.complex((packed + packed.mT) / 2, (packed - packed.mT) / 2)


class _PackedPart(PositivePart):
    def value(self, matrices: Array) -> Array:
        return pack(super().value(unpack(matrices)))

    def derivative(self, precision: Any) -> Callable[[Array], Array]:
        derivative = super().derivative(precision)
        return lambda direction: pack(derivative(unpack(direction)))


class PackedCone(PSDCone):
    """The semidefinite Hermitian matrices, packed."""

    def _symmetrised(self, x: Array) -> Array:
        return x

    def _projected(self, x: Array) -> Array:
        return pack(positive_part(unpack(x)))

    def _dual_linearised(self, x: Array) -> PositivePart:
        return _PackedPart.at(unpack(x))

    def _matrix(self, x: Array) -> Array:
        return unpack(x)

    def _point(self, matrix: Array) -> Array:
        return pack(matrix)
