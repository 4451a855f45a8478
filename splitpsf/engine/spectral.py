"""The exact x-steps for operators that one basis diagonalises."""

from collections.abc import Sequence
from functools import reduce
from itertools import chain
from typing import Any

import numpy as np

from splitpsf._checks import Array
from splitpsf.engine.coupling import Coupling
from splitpsf.engine.probe import couples_blocks
from splitpsf.engine.problem import Problem
from splitpsf.engine.x_steps import XStep
from splitpsf.operators.bases import Basis, Structure

# Dividing by an eigenvalue under this share of the largest would only magnify rounding.
_SMALLEST = 1e-16
# A ridge of this power of the unit roundoff lies between rounding and what matters. It only
# shortens a correction, so it lets a singular system be solved and leaves the limit exact.
_RIDGE_POWER = 0.75


class Spectral(XStep):
    """Divide by the normal matrix's eigenvalues, or use Sherman-Morrison for a row of blocks.

    An operator that is itself diagonal is applied in the basis too, which spares transforms.
    """

    def __init__(self, problem: Problem, basis: Basis, structures: Sequence[Structure]) -> None:
        super().__init__(problem)
        self.name, self.basis = basis.name, basis
        self.spectra = {
            i: self._cast(structure.spectrum)
            for i, structure in enumerate(structures)
            if structure.spectrum is not None
        }
        self.structures = structures
        self.row = next((i for i, each in enumerate(structures) if couples_blocks(each)), None)

    def _cast(self, array: Array) -> Array:
        kind = np.result_type(self.problem.dtype, 1j if np.iscomplexobj(array) else 1.0)
        return np.asarray(array, kind)

    def _gram(self, index: int, factor: Any) -> Array:
        if index not in self.spectra:
            gram = np.asarray(self.structures[index].gram)
            return np.multiply(gram, factor, dtype=self.problem.dtype)
        gram = np.abs(self.spectra[index])
        gram *= factor**0.5
        return np.square(gram, out=gram)

    def factorise(self) -> None:
        others = [i for i in range(len(self.parts)) if i != self.row]
        # In units of the largest eigenvalue, nothing overflows in single precision.
        unit = max(float(self.weights[i]) * self.parts[i].norm ** 2 for i in others)
        self.gains: dict[int, Array] = {}
        diagonal = np.asarray(
            reduce(np.add, (self._gram(i, self.weights[i] / unit) for i in others))
        )
        floor = 0 if self.name == "diagonal" else _SMALLEST * diagonal.max()
        # Where the normal matrix is singular, no term sees x, and 0 is as good as any value.
        np.copyto(diagonal, np.inf, where=diagonal <= floor)
        self.inverse = np.divide(1 / unit, diagonal, out=diagonal)
        if self.row is not None:
            spread = (self.inverse * self._gram(self.row, 1.0)).sum(axis=0)
            spread += 1 / self.weights[self.row]
            self.correction = self.inverse * self.spectra[self.row].conj() / spread

    def _gain(self, index: int) -> Array:
        if index not in self.gains:
            self.gains[index] = self.spectra[index].conj() * (self.weights[index] * self.inverse)
        return self.gains[index]

    def fit(self, targets: Sequence[Array], guess: Array) -> tuple[Array, list[Array]]:
        pulls = (
            self.weights[i] * part.adjoint(targets[i])
            for i, part in enumerate(self.parts)
            if i not in self.spectra
        )
        gathered = [reduce(np.ndarray.__iadd__, pulls)] if len(self.spectra) < len(targets) else []
        x, images = self.solve({i: targets[i] for i in self.spectra}, gathered)
        return x, [images[i] if i in images else p.forward(x) for i, p in enumerate(self.parts)]

    def solve(
        self, targets: dict[int, Array], gathered: list[Array]
    ) -> tuple[Array, dict[int, Array]]:
        """Return x, and its image for each of some diagonal terms, whose targets these are.

        ``gathered`` holds ``Σ wᵢ Aᵢᵀ tᵢ`` of all other terms, if there are any. Both are emptied on
        the way, so that their memory is free as soon as it can be.
        """
        wanted = list(targets)
        pieces = chain(
            (self._coefficients(gathered.pop(), self.inverse) for _ in range(len(gathered))),
            (self._coefficients(targets.pop(i), self._gain(i)) for i in wanted if i != self.row),
        )
        solution = reduce(np.ndarray.__iadd__, pieces)
        if self.row is not None:
            misfit = self.basis.forward(targets.pop(self.row).reshape(self.basis.shape))
            misfit -= self._apply(self.row, solution)
            solution += self.correction * misfit
        images = {i: self.basis.spend(self._apply(i, solution)).ravel() for i in wanted}
        return self.basis.spend(solution).ravel(), images

    def _coefficients(self, vector: Array, gain: Array) -> Array:
        coefficients = self.basis.forward(vector.reshape(-1, *self.basis.shape))
        coefficients *= gain
        return coefficients

    def _apply(self, index: int, solution: Array) -> Array:
        product = self.spectra[index] * solution
        return product.sum(axis=0) if len(product) > 1 else product[0]


class Coupled(XStep):
    """Solve a small system at each frequency, with a row for each channel of the unknowns."""

    def __init__(self, problem: Problem, coupling: Coupling) -> None:
        super().__init__(problem)
        self.name, self.coupling = coupling.basis.name, coupling

    def factorise(self) -> None:
        count, grams = self.coupling.channels, self.coupling.grams
        kind = np.result_type(*(gram.entries for gram in grams))
        total = np.zeros((count, count, *self.coupling.basis.spectrum_shape), kind)
        peaks = np.zeros(count)
        for weight, gram in zip(self.weights, grams):
            total[np.ix_(gram.channels, gram.channels)] += weight * gram.entries
            peaks[gram.channels] += weight * gram.peaks
        share = float(np.finfo(self.problem.dtype).eps) ** _RIDGE_POWER
        ridge = share * np.where(peaks > 0, peaks, 1)
        inverse = np.linalg.inv(np.moveaxis(total, (0, 1), (-2, -1)) + np.diag(ridge))
        self.inverse = np.ascontiguousarray(np.moveaxis(inverse, (-2, -1), (0, 1)))

    def correct(self, misfits: Sequence[Array]) -> Array:
        basis = self.coupling.basis
        right = basis.forward(self.gather(misfits).reshape(-1, *basis.shape))
        return basis.inverse(np.einsum("kl...,l...->k...", self.inverse, right)).ravel()
