"""What is wrong with a correlation or covariance table. This needs NumPy alone."""

import numpy as np

from sqp_jax._host.labelled import Table


class Diagnosis:
    """A table as correlations among its variables of positive variance, with its faults.

    Attributes:
        values: the table, made symmetric. NaN is an unknown entry.
        live: the variables of positive variance, and `block` their rows and columns.
        scale: the products of their standard deviations, which is 1 for a correlation table.
        correlations: their correlations, with a unit diagonal and 0 where unknown.
        problems: the faults, in sentences.
    """

    def __init__(self, table: Table, covariance: bool) -> None:
        table.refuse(np.isinf(table.values), "is not finite")
        self.table, self.values, self.problems = table, table.symmetric(), list[str]()
        diagonal, eye = np.diag(self.values), np.eye(len(self.values), dtype=bool)
        if covariance:
            table.refuse(eye & np.isnan(self.values), "must hold a variance")
            table.refuse(eye & (self.values < 0), "is a negative variance")
        self.variances = diagonal if covariance else np.ones(len(diagonal))
        self.live = np.flatnonzero(self.variances > 0)
        self.block = np.ix_(self.live, self.live)
        deviations = np.sqrt(self.variances[self.live])
        self.scale = np.outer(deviations, deviations)
        self.unknown = np.isnan(self.values[self.block]) & ~eye[self.block]
        self.correlations = np.where(self.unknown, 0, self.values[self.block] / self.scale)
        np.fill_diagonal(self.correlations, 1)
        self.spectrum = np.linalg.eigvalsh(self.correlations)
        self.lowest = float(self.spectrum.min(initial=1))
        self.noise = len(self.live) * np.finfo(float).eps * self.spectrum.max(initial=1)

        dead = self.variances == 0
        self.zero_variance = tuple(table.label(int(i)) for i in np.flatnonzero(dead))
        self.note(
            eye & ~(np.abs(self.values - self.variances) <= 1e-12),
            "diagonal entries that are not 1",
        )
        self.note(
            (dead[:, None] | dead) & (self.values != 0),
            "entries other than 0 beside a zero variance",
        )
        self.note(self.embed(self.unknown), "unknown entries")
        self.note(self.embed(np.abs(self.correlations) > 1 + 1e-12), "correlations beyond -1 or 1")
        negative = int(np.sum(self.spectrum < -self.noise))
        if negative:
            self.problems.append(f"negative eigenvalues: {negative}, down to {self.lowest:.4g}")

    def embed(self, inner: np.ndarray) -> np.ndarray:
        """An array over the live variables, with zero rows put back for the others."""
        whole = np.zeros(self.values.shape, inner.dtype)
        whole[self.block] = inner
        return whole

    def note(self, faulty: np.ndarray, what: str) -> None:
        entries = np.argwhere(np.triu(faulty))
        if len(entries):
            i, j = entries[0]
            self.problems.append(f"{what}: {len(entries)}, the first at {self.table.cell(i, j)}")

    def is_definite(self) -> bool:
        """Whether the correlations are definite beyond rounding."""
        return bool(self.lowest > self.noise)
