"""What is wrong with a correlation or covariance table. This needs NumPy alone."""

import dataclasses
import functools

import numpy as np

from sqp_jax._tables.table import Table

# A correlation or a diagonal entry may be this far from 1 without being reported.
ROUNDING = 1e-12
# Below this eigenvalue the report warns, since a linear solve would keep few of its digits.
_NEARLY_SINGULAR = 1e-10
# An implied correlation beyond this suggests that a variance is wrong, and the report says so.
_WILD = 2
# Beside a table, a diagnosis holds at least so many matrices of its size, and a repair so many.
DIAGNOSIS_COPIES, REPAIR_COPIES = 5, 14
ASYMMETRIC = "; symmetrise=True takes the mean of the two"
MOVABLE = "keep_variances=False lets the variances move"


class Diagnosis:
    """A table in the units in which it is repaired, with its faults.

    Attributes:
        values: the table, made symmetric. NaN is an unknown entry.
        live: the variables that take part: all, less those held at a variance of 0.
        scale: what their entries are divided by, which makes correlations of covariances.
        scaled: their entries so divided, with 0 where unknown.
        problems, notes: the faults, and what else the user should know, in sentences.
    """

    def __init__(
        self,
        table: Table,
        covariance: bool,
        keep_variances: bool = True,
        symmetrise: bool = False,
        advice: str = ASYMMETRIC,
    ) -> None:
        table.refuse(np.isinf(table.values), "is not finite")
        self.table, self.problems, self.notes = table, list[str](), list[str]()
        self.unit_diagonal, eye = keep_variances, np.eye(len(table.values), dtype=bool)
        self.values = (self._averaged() if symmetrise else table).symmetric(advice)
        if covariance:
            table.refuse(eye & np.isnan(self.values), "must hold a variance")
            table.refuse(
                eye & (self.values < 0) & keep_variances, "is a negative variance", f"; {MOVABLE}"
            )
        # A table that leaves out its whole diagonal is not at fault.
        elif np.isnan(self.values.diagonal()).all():
            np.fill_diagonal(self.values, 1)
        self.variances = self.values.diagonal().copy() if covariance else np.ones(len(eye))
        self.live = np.flatnonzero((self.variances > 0) | (not keep_variances))
        self.block = np.ix_(self.live, self.live)
        if keep_variances:
            self.scale = np.outer(*[np.sqrt(self.variances[self.live])] * 2)
        else:
            self.scale = np.full(
                eye.shape, 2 ** np.ceil(np.log2(np.nanmax(np.abs(self.values)) or 1))
            )
        self.unknown = np.isnan(self.values[self.block]) & ~eye[self.block]
        self.scaled = np.where(self.unknown, 0, self.values[self.block] / self.scale)
        if keep_variances:
            np.fill_diagonal(self.scaled, 1)
        dead = (self.variances == 0) & keep_variances
        self.zero_variance = tuple(table.label(int(i)) for i in np.flatnonzero(dead))
        self._find_problems(eye, dead, covariance)

    def _averaged(self) -> Table:
        given = self.table.values
        gaps = np.nan_to_num(np.abs(given - given.T))
        if gaps.any():
            i, j = divmod(int(gaps.argmax()), len(gaps))
            self.problems.append(
                f"mirror entries that differ, and were averaged: {np.count_nonzero(gaps) // 2} "
                f"pairs, by up to {gaps.max():.4g} at {self.table.cell(i, j)}"
            )
        return dataclasses.replace(
            self.table, values=np.where(gaps > 0, given / 2 + given.T / 2, given)
        )

    def _find_problems(self, eye: np.ndarray, dead: np.ndarray, covariance: bool) -> None:
        self.note(
            eye & ~(np.abs(self.values - self.variances) <= ROUNDING),
            "diagonal entries that are not 1",
        )
        self.note(
            (dead[:, None] | dead) & (self.values != 0),
            "entries other than 0 beside a zero variance",
        )
        self.note(self.embed(self.unknown), "unknown entries")
        if not self.unit_diagonal:
            self.note(eye & (self.values <= 0), "variances that are not positive")
        else:
            self.note(self.embed(np.abs(self.scaled) > 1 + ROUNDING), "correlations beyond -1 or 1")
            if covariance and (wildest := np.abs(self.scaled).max(initial=0)) > _WILD:
                self.notes.append(
                    f"an implied correlation is {wildest:.3g} in size, "
                    f"so a variance may be what is wrong: {MOVABLE}"
                )
        if self.spectrum is not None and (negative := int(np.sum(self.spectrum < -self.noise))):
            which = (
                "a negative eigenvalue,"
                if negative == 1
                else f"{negative} negative eigenvalues, the lowest"
            )
            self.problems.append(f"{which} {self.lowest:.4g}")
        elif self.is_definite() and self._own_spectrum[0] < _NEARLY_SINGULAR:
            self.notes.append(
                f"it is nearly singular, with an eigenvalue of {self.lowest:.3g}; "
                "min_eigenvalue sets a floor"
            )

    @functools.cached_property
    def spectrum(self) -> np.ndarray | None:
        """The eigenvalues of `scaled`, or None if some entries are unknown."""
        return None if self.unknown.any() else np.linalg.eigvalsh(self.scaled)

    @functools.cached_property
    def _own_spectrum(self) -> np.ndarray:
        """The eigenvalues after scaling the diagonal to 1, which decide if Cholesky succeeds."""
        if self.spectrum is None or not (self.scaled.diagonal() > 0).all():
            return np.zeros(1)
        if self.unit_diagonal:
            return self.spectrum if len(self.spectrum) else np.ones(1)
        return np.linalg.eigvalsh(self.scaled / np.outer(*[np.sqrt(self.scaled.diagonal())] * 2))

    @property
    def eigenvalue_unit(self) -> float:
        """Eigenvalues are the correlations', unless the variances may move."""
        return 1.0 if self.unit_diagonal else float(self.scale[0, 0])

    @property
    def lowest(self) -> float:
        return (
            np.nan
            if self.spectrum is None
            else float(self.spectrum.min(initial=1 if self.unit_diagonal else np.inf))
            * self.eigenvalue_unit
        )

    @property
    def noise(self) -> float:
        top = 1.0 if self.spectrum is None else float(self.spectrum.max(initial=1))
        return len(self.live) * float(np.finfo(float).eps) * top

    def is_definite(self) -> bool:
        """Whether the matrix is definite beyond rounding."""
        own = self._own_spectrum
        return bool(own[0] > len(self.live) * np.finfo(float).eps * max(own[-1], 1))

    def embed(self, inner: np.ndarray) -> np.ndarray:
        """An array over the live variables, with zero rows put back for the others."""
        whole = np.zeros(self.values.shape, inner.dtype)
        whole[self.block] = inner
        return whole

    def note(self, faulty: np.ndarray, what: str) -> None:
        """Add a problem that counts the `faulty` entries, and names the first."""
        entries = np.argwhere(np.triu(faulty)) if faulty.any() else np.zeros((0, 2), int)
        if len(entries):
            i, j = entries[0]
            self.problems.append(f"{what}: {len(entries)}, the first at {self.table.cell(i, j)}")
