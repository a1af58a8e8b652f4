"""What is wrong with a sparse table, found for all of its blocks at once."""

import numpy as np

from sqp_jax._tables.repair import diagnosis
from sqp_jax._tables.repair.sparse.blocks import Blocks
from sqp_jax._tables.sparse_table import SparseTable
from sqp_jax._tables.table import Table


class SparseDiagnosis:
    """The counterpart of `Diagnosis`. Its arrays of entries are flat, as `Blocks` lays them out.

    Attributes:
        values: the entries, made symmetric.
        scale, scaled: their units, and the entries in those units, with 0 where unknown.
        spectra: the eigenvalues of `scaled`.
        lows, singular: for each block, its least eigenvalue, and whether that may be 0 or less.
        noise: the most by which rounding may have moved an eigenvalue.
        irregular: for each block, whether it has an unknown entry or one beside a variance of 0.
    """

    def __init__(
        self,
        table: SparseTable,
        blocks: Blocks,
        covariance: bool,
        keep_variances: bool = True,
        symmetrise: bool = False,
        advice: str = diagnosis.ASYMMETRIC,
    ) -> None:
        self.names, self.blocks, self.problems = table.names, blocks, list[str]()
        self.notes = list[str]()
        self.is_diagonal = is_diagonal = blocks.rows == blocks.columns
        self.values = values = self._symmetric(blocks.flat(table), symmetrise, advice)
        self.variances = variances = np.ones(len(blocks.variables))
        if covariance:
            self._refuse(is_diagonal & np.isnan(values), "must hold a variance")
            if keep_variances:
                self._refuse(
                    is_diagonal & (values < 0), "is a negative variance", f"; {diagnosis.MOVABLE}"
                )
                variances[blocks.rows[is_diagonal]] = values[is_diagonal]
        # A table that leaves out its whole diagonal is not at fault.
        elif np.isnan(values[is_diagonal]).all():
            values[is_diagonal] = 1
        else:
            self.note(
                is_diagonal & ~(np.abs(values - 1) <= diagnosis.ROUNDING),
                "diagonal entries that are not 1",
            )
        self.zero_variance = tuple(map(self.names.label, np.flatnonzero(variances == 0).tolist()))
        self.scale = np.sqrt(variances)[blocks.rows] * np.sqrt(variances)[blocks.columns]
        beside_zero = (self.scale == 0) & (values != 0)
        self.unknown = np.isnan(values) & ~is_diagonal & ~beside_zero
        self.note(beside_zero, "entries other than 0 beside a zero variance")
        self.note(self.unknown, "unknown entries")
        self.irregular = blocks.any(self.unknown | beside_zero)

        self.scaled = np.divide(
            values, self.scale, np.zeros_like(values), where=(self.scale > 0) & ~self.unknown
        )
        if keep_variances:
            self.scaled[is_diagonal] = 1
            self.note(np.abs(self.scaled) > 1 + diagnosis.ROUNDING, "correlations beyond -1 or 1")
        self.spectra = blocks.spectra(self.scaled)
        low, high = self.spectra[blocks.starts[:-1]], self.spectra[blocks.starts[1:] - 1]
        noise, known = blocks.sizes * np.finfo(float).eps * np.abs(high), ~blocks.any(self.unknown)
        self.lows, self.singular, self.noise = low, low <= noise, float(noise.max())
        if count := np.count_nonzero(known & (low < -noise)):
            where = f"in {count} of {len(low)} blocks"
            self.problems.append(f"negative eigenvalues {where}, the lowest {low[known].min():.4g}")

    def is_definite(self) -> bool:
        return not (self.singular.any() or self.unknown.any())

    @property
    def lowest(self) -> float:
        return np.nan if self.unknown.any() else float(self.spectra.min())

    def find_short(self, least: float, is_scaled: bool) -> np.ndarray:
        """For each block, whether an eigenvalue is too low. If so, that is noted as a problem."""
        low, known = self.lows, ~self.blocks.any(self.unknown)
        short = self.singular | (low < least)
        # Without a common scale, a small eigenvalue may be only a small variance.
        is_fault = np.any(known & short & (is_scaled | (low <= 0) | (low < least)))
        if is_fault and not any(problem.startswith("negative") for problem in self.problems):
            self.problems.append(f"a smallest eigenvalue of only {low[known].min():.4g}")
        return np.asarray(short)

    def _symmetric(self, values: np.ndarray, symmetrise: bool, advice: str) -> np.ndarray:
        self.values, blocks = values, self.blocks
        self._refuse(np.isinf(values), "is not finite")
        stored = values != 0
        if np.any(stored[blocks.rows < blocks.columns]) != np.any(
            stored[blocks.rows > blocks.columns]
        ):
            raise ValueError(
                f"{self.names.name} is not symmetric: it holds only one triangle. "
                "Add the transpose of its entries off the diagonal"
            )
        values = np.where(np.isnan(values), values[blocks.mirror], values)
        differ = np.abs(values - values[blocks.mirror]) > 0
        if symmetrise:
            self.note(differ, "mirror entries that differ, and were averaged")
        else:
            # A difference may be mere rounding, which the dense table's rule decides.
            for block in np.flatnonzero(blocks.any(differ)).tolist():
                self.table(values, block).symmetric(advice)
        return np.where(differ, values / 2 + values[blocks.mirror] / 2, values)

    def table(self, flat: np.ndarray, block: int) -> Table:
        labels = self.blocks.labels(self.names, block)
        return Table(self.blocks.matrix(flat, block), labels, self.names.name)

    def _cell(self, place: int) -> str:
        return self.names.cell(self.blocks.rows[place], self.blocks.columns[place])

    def _refuse(self, broken: np.ndarray, reason: str, advice: str = "") -> None:
        for place in np.flatnonzero(broken)[:1]:
            where = f"{self.names.name}: {self._cell(place)}"
            raise ValueError(f"{where} {reason}: {self.values[place]:.10g}{advice}")

    def note(self, faulty: np.ndarray, what: str) -> None:
        if len(places := np.flatnonzero(faulty & (self.blocks.rows <= self.blocks.columns))):
            self.problems.append(f"{what}: {len(places)}, one of them at {self._cell(places[0])}")
