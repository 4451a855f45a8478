"""Find, and verify, the basis in which an operator is diagonal."""

import math
from itertools import takewhile

import numpy as np

from splitpsf._checks import Array, Shape
from splitpsf.engine.corrections import warn
from splitpsf.engine.matrices import worth_probing
from splitpsf.engine.part import Part
from splitpsf.engine.vectors import EPS, noise, norm
from splitpsf.operators.bases import BASES, Basis, PairedBasis, Structure

# A structure that nobody declared must hold to this many times the rounding seen in the adjoint
# test, or in a transform. Any looser, and one heavy row or column would pass for the operator.
_MARGIN = 1e4
# Probing AᵀA loses eigenvalues under the first share of the largest, and verifies none under the
# second.
_LOST, _FAINT = 1e-14, 1e-9


def tolerance(part: Part) -> float:
    """Return the relative error within which a probed structure must hold."""
    if part.operator is not None and part.operator.dtype == np.float32:
        return part.precision
    return min(_MARGIN * max(part.mismatch, 4 * EPS), part.precision)


def basis_for(name: str, grid: Shape, *, paired: bool) -> Basis:
    """Return the basis of this name, for real arrays or for complex ones in pairs."""
    return PairedBasis(name, grid) if paired else BASES[name](grid)


def couples_blocks(structure: Structure) -> bool:
    """Say whether the operator sums several blocks of the unknown, as a dictionary does."""
    return structure.spectrum is not None and len(structure.spectrum) > 1


def gram_of(structure: Structure) -> Array:
    """Return the eigenvalues of AᵀA, for each block on its own."""
    return np.abs(_eigenvalues(structure)) ** 2 if structure.gram is None else structure.gram


def _eigenvalues(structure: Structure) -> Array:
    return np.asarray(structure.gram if structure.spectrum is None else structure.spectrum)


def diagonalise(
    parts: list[Part], shape: Shape, *, paired: bool
) -> tuple[Basis, list[Structure]] | None:
    """Return a basis in which the x-step is exact, and each operator's structure in it.

    On success each part's norm is set, since the eigenvalues give it exactly.
    """
    bases = _candidate_bases(parts, shape, paired=paired)
    found = _first_that_serves(parts, bases)
    for part in parts:
        if (claim := part.claim) and not part.claim_holds and not paired:
            _warn_if_false(part, claim, bases)
    return found


def _warn_if_false(part: Part, claim: Structure, bases: list[Basis]) -> None:
    grids = [basis.shape for basis in bases] + [part.shape]
    grids += [] if part.operator is None else [tuple(part.operator.dims)]
    fitting = (
        grid for grid in dict.fromkeys(grids) if math.prod(part.domain) % math.prod(grid) == 0
    )
    if not any(
        _verified(part, BASES[claim.basis](grid), claim, part.precision) for grid in fitting
    ):
        warn(
            f"{part.name}: the operator does not have the {claim.basis!r} structure that is "
            "declared for it, so the declaration is ignored."
        )


def _first_that_serves(
    parts: list[Part], bases: list[Basis]
) -> tuple[Basis, list[Structure]] | None:
    for basis in bases:
        found = takewhile(bool, (structure_in(part, basis) for part in parts))
        structures = [structure for structure in found if structure is not None]
        if len(structures) < len(parts):
            continue
        grams, rows = list(map(gram_of, structures)), list(map(couples_blocks, structures))
        if any(rows) and (
            sum(rows) > 1 or np.min(sum(g for g, r in zip(grams, rows) if not r)) == 0
        ):
            continue
        for part, gram, row in zip(parts, grams, rows):
            part.norm = math.sqrt((gram.sum(axis=0) if row else gram).max()) or 1.0
        return basis, structures
    return None


def _candidate_bases(parts: list[Part], shape: Shape, *, paired: bool) -> list[Basis]:
    """List the bases worth a probe, the declared ones first."""
    claims = [claim for part in parts if (claim := part.claim) is not None]
    # An operator onto a grid from several such grids is a row of blocks, diagonal on that grid.
    grids = [part.shape for part in parts if part.shape == shape[1:]] + [shape]
    if len(shape) == 1:
        grids += [values.shape for values in map(_eigenvalues, claims) if values.size == shape[0]]
    names = dict.fromkeys([claim.basis for claim in claims] + list(BASES))
    return [basis_for(name, grid, paired=paired) for name in names for grid in dict.fromkeys(grids)]


def structure_in(part: Part, basis: Basis) -> Structure | None:
    """Return the operator's verified eigenvalues in a basis, one leading entry for each block."""
    if part.operator is None:
        return Structure(basis.name, gram=np.ones(()))
    claim = part.claim
    claimed = claim is not None and claim.basis == basis.name
    own = part.known and part.term.structure is None and type(basis) is BASES[basis.name]
    if claim and claimed and own and basis.shape == tuple(part.operator.dims):
        part.claim_holds, values = True, _eigenvalues(claim)[None]
        if claim.spectrum is None:
            return Structure(basis.name, gram=values)
        return Structure(basis.name, spectrum=values)
    if claim and claimed and (verified := _verified(part, basis, claim, part.precision)):
        part.claim_holds = True
        return verified
    # A diagonal operator shows all its eigenvalues in its response to the sum of the basis.
    grid = math.prod(basis.shape)
    ones = basis.inverse(np.ones(basis.spectrum_shape)).ravel()
    if part.size == grid:
        spectrum = basis.forward(part.adjoint(ones).reshape(-1, *basis.shape)).conj()
        guess = Structure(basis.name, spectrum=spectrum)
        if verified := _verified(part, basis, guess, tolerance(part)):
            return verified
    response = part.adjoint(part.forward(np.tile(ones, math.prod(part.domain) // grid)))
    gram = basis.forward(response.reshape(-1, *basis.shape)).real
    # The standard basis mixes nothing, so there a small eigenvalue is as exact as a large one.
    lost = 0 if basis.name == "diagonal" else max(_LOST, tolerance(part) ** 2)
    gram[gram < lost * gram.max()] = 0
    verified = _verified(part, basis, Structure(basis.name, gram=gram), tolerance(part))
    return None if verified is None or _hides_faint_modes(part, basis, gram) else verified


def _hides_faint_modes(part: Part, basis: Basis, gram: Array) -> bool:
    """Say whether a small operator acts on modes too faint to verify, and needs its matrix."""
    size, faint = math.prod(part.domain), gram < _FAINT * gram.max()
    if basis.name == "diagonal" or not worth_probing(part.size, size) or not faint.any():
        return False
    x = basis.inverse(faint * basis.forward(noise(size, seed=1).reshape(-1, *basis.shape))).ravel()
    return norm(part.forward(x)) > tolerance(part) * math.sqrt(gram.max()) * norm(x)


def _fits(part: Part, basis: Basis, claim: Structure) -> Array | None:
    values = _eigenvalues(claim)
    blocks = math.prod(part.domain) // math.prod(basis.shape)
    shape = (blocks, *basis.spectrum_shape)
    if claim.spectrum is not None and part.size != math.prod(basis.shape):
        return None
    if values.size == math.prod(shape):
        return values.reshape(shape)
    return np.broadcast_to(values, shape) if values.shape in ((), basis.spectrum_shape) else None


def _verified(part: Part, basis: Basis, claim: Structure, within: float) -> Structure | None:
    values = _fits(part, basis, claim)
    if values is None:
        return None
    x = noise(math.prod(part.domain), seed=1)
    units: Array | float = 1.0
    if basis.name == "diagonal":
        # Each entry in its own units, so that a large one cannot hide the others.
        sizes = np.abs(values) if claim.spectrum is not None else np.sqrt(np.abs(values))
        sizes = np.where(sizes > 0, sizes, sizes.max() or 1.0).ravel()
        sizes = np.repeat(sizes, x.size // sizes.size)
        x, units = x / sizes, (sizes if claim.spectrum is None else 1.0)
    scaled = values * basis.forward(x.reshape(-1, *basis.shape))
    if claim.spectrum is None:
        actual, found = part.adjoint(part.forward(x)), Structure(basis.name, gram=values)
    else:
        actual, found = part.forward(x), Structure(basis.name, spectrum=values)
        scaled = scaled.sum(axis=0)
    # The largest error, since a wrong boundary shows in a few voxels only.
    error = np.abs(basis.inverse(scaled).ravel() - actual)
    return found if np.max(error / units) <= within * np.max(np.abs(actual) / units) else None


def is_entrywise(part: Part) -> bool:
    """Say whether ``AᵀWA`` is diagonal for any diagonal W: each row sees one entry at most."""
    if part.span is not None:
        return True
    size = math.prod(part.domain)
    weights = np.repeat(2 + noise(part.size // (1 + part.paired), seed=9), 1 + part.paired)
    x = 2 + noise(size, seed=1)
    diagonal, actual = (part.adjoint(weights * part.forward(v)) for v in (np.ones(size), x))
    return bool(np.allclose(diagonal * x, actual, rtol=part.precision, atol=0))
