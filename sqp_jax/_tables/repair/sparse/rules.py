"""The constraints of a sparse repair, as lists of entries that can be shared out among blocks."""

import collections
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from sqp_jax._tables.repair import constraints
from sqp_jax._tables.repair.request import Request
from sqp_jax._tables.repair.sparse.blocks import Blocks
from sqp_jax._tables.repair.structure import NeedsWholeTable
from sqp_jax._tables.sparse_table import SparseTable
from sqp_jax._tables.table import Table

Entries = dict[tuple[int, int], float]


class Rules:
    """The user's constraints (rules) on single entries and on all entries.

    A block can be repaired alone only if no rule joins it to another. So each entry that a rule
    names counts as a link between its two variables.
    """

    def __init__(self, names: Table, request: Request) -> None:
        self._names, self._request = names, request
        self._size = len(names)
        self._entries: dict[str, Entries] = {}
        # The bounds that hold for every entry, and the weights of the variables.
        self.bounds = {"lower": -np.inf, "upper": np.inf}
        self.weights = constraints.weights_by_variable(names, request.weights)
        for name in ("fixed", "lower", "upper", "weights"):
            value = getattr(request, name)
            if name in self.bounds and np.isscalar(value):
                self.bounds[name] = _allowing_zero(name, value)
            elif value is not None and not (name == "weights" and self.weights is not None):
                self._entries[name] = self._read(name, value)
        self._groups = constraints.as_groups(names, request.equal)

    def _read(self, name: str, value: Any) -> Entries:
        if name == "fixed" and constraints.is_list_of_pairs(value):
            value = dict.fromkeys(value, 1)
        if isinstance(value, Mapping):
            return dict(
                zip(constraints.places_of(self._names, name, value), value.values(), strict=True)
            )
        if isinstance(value, Table):
            value = SparseTable.of_dense(value, np.nan)
        is_list = isinstance(value, SparseTable) and np.isnan(value.absent)
        if name != "fixed" and not is_list:
            other = "one a variable" if name == "weights" else "a number"
            raise NeedsWholeTable(
                f"with sparse=True, {name} cannot be a whole table, which would be dense: "
                f"give {other}, or a list of pairs, such as {{(a, b): number}}"
            )
        table = constraints.among(self._names, SparseTable.of(name, value))
        # In a mask, a 0 is as good as no entry.
        said = ~np.isnan(table.values) & ((table.values != 0) | (name != "fixed"))
        pairs = zip(table.rows[said].tolist(), table.columns[said].tolist(), strict=True)
        return dict(zip(pairs, table.values[said].tolist(), strict=True))

    def links(self) -> sparse.csr_array:
        """The entries that are named. All the variables of a group of equal entries are linked."""
        pairs = [pair for entries in self._entries.values() for pair in entries]
        pairs += [(rows[0], k) for rows, columns in self._groups for k in (*rows, *columns)]
        rows, columns = np.array(pairs, int).reshape(-1, 2).T
        return sparse.csr_array((np.ones(len(rows)), (rows, columns)), [self._size] * 2)

    def by_block(self, blocks: Blocks) -> dict[int, dict[str, Any]]:
        """For each block in which an entry is named, those rules in terms of labels."""
        found, label = collections.defaultdict[int, dict[str, Any]](dict), self._names.label
        for name, entries in self._entries.items():
            for (i, j), number in entries.items():
                found[blocks.block_of[i]].setdefault(name, {})[label(i), label(j)] = number
        for rows, columns in self._groups:
            pairs = [(label(i), label(j)) for i, j in zip(rows, columns, strict=True)]
            found[blocks.block_of[rows[0]]].setdefault("equal", []).append(pairs)
        return dict(found)

    def request(self, members: np.ndarray, named: dict[str, Any]) -> Request:
        """The request for one block, whose `named` entries come from `by_block`."""
        general: dict[str, Any] = {k: v if np.isfinite(v) else None for k, v in self.bounds.items()}
        general["weights"] = None if self.weights is None else self.weights[members]
        general |= {"fixed": None, "equal": None}
        return self._request._replace(**(general | named))

    def applied(self) -> dict[str, int]:
        """How many entries each kind of constraint reaches, in the whole table."""

        def count(*names: str, idle: float = np.inf) -> int:
            entries = (item for name in names for item in self._entries.get(name, {}).items())
            return len({frozenset(pair) for pair, number in entries if abs(number) != idle})

        n = self._size
        bounded = any(map(np.isfinite, self.bounds.values()))
        unweighted = n if self.weights is None else np.count_nonzero(self.weights == 1)
        return {
            "fixed": count("fixed", idle=0),
            "bounded": math.comb(n, 2) if bounded else count("lower", "upper"),
            "weighted": count("weights", idle=1) + math.comb(n, 2) - math.comb(unweighted, 2),
            "tied": sum(len(rows) for rows, _ in self._groups),
        }


def _allowing_zero(name: str, bound: Any) -> float:
    if not (bound <= 0 if name == "lower" else bound >= 0):
        raise NeedsWholeTable(
            f"sparse=True cannot go with {name}={bound}: that allows no entry of 0, "
            "so the result would be dense"
        )
    return float(bound)
