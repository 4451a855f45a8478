"""The exact x-steps for operators that one basis diagonalises."""

from collections.abc import Sequence

import numpy as np

from splitpsf._checks import Array
from splitpsf.engine.coupling import Coupling
from splitpsf.engine.probe import couples_blocks, gram_of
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
        self.grams = [gram_of(structure) for structure in structures]
        self.spectra = {
            i: self._cast(structure.spectrum)
            for i, structure in enumerate(structures)
            if structure.spectrum is not None
        }
        self.row = next((i for i, each in enumerate(structures) if couples_blocks(each)), None)

    def _cast(self, array: Array) -> Array:
        single = self.problem.dtype == np.float32
        return (
            array.astype(np.complex64 if np.iscomplexobj(array) else np.float32)
            if single
            else array
        )

    def factorise(self) -> None:
        others = [i for i in range(len(self.parts)) if i != self.row]
        diagonal = np.asarray(sum(self.weights[i] * self.grams[i] for i in others))
        floor = 0 if self.name == "diagonal" else _SMALLEST * diagonal.max()
        # Where the normal matrix is singular, no term sees x, and 0 is as good as any value.
        inverse = np.divide(1, diagonal, out=np.zeros_like(diagonal), where=diagonal > floor)
        self.gains = {
            i: self._cast(self.weights[i] * inverse * self.spectra[i].conj())
            for i in others
            if i in self.spectra
        }
        self.spatial = [i for i in others if i not in self.spectra]
        if self.spatial:
            self.inverse = self._cast(self.weights[self.spatial[0]] * inverse)
        if self.row is not None:
            spread = (inverse * self.grams[self.row]).sum(axis=0) + 1 / self.weights[self.row]
            self.correction = self._cast(inverse * self.spectra[self.row].conj() / spread)

    def fit(self, targets: Sequence[Array], guess: Array) -> tuple[Array, list[Array]]:
        pieces = [self._coefficients(targets[i], gain) for i, gain in self.gains.items()]
        if self.spatial:
            first, *rest = self.spatial
            total = self.parts[first].adjoint(targets[first])
            for i in rest:
                ratio = self.weights[i] / self.weights[first]
                piece = ratio * self.parts[i].adjoint(targets[i])
                total = np.add(piece, total, out=piece)
            pieces.append(self._coefficients(total, self.inverse))
        solution = pieces[0]
        for piece in pieces[1:]:
            solution += piece
        if self.row is not None:
            misfit = self.basis.forward(targets[self.row].reshape(self.basis.shape))
            misfit -= self._apply(self.row, solution)
            solution += self.correction * misfit
        x = self.basis.inverse(solution).ravel()
        return x, [
            self.basis.inverse(self._apply(i, solution)).ravel()
            if i in self.spectra
            else part.forward(x)
            for i, part in enumerate(self.parts)
        ]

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
