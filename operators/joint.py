"""The sum of several operators' images, each of its own unknown, as one real operator."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from pylops import LinearOperator

from splitpsf._checks import Array
from splitpsf.operators.pairs import as_complex, as_pairs


@dataclass(frozen=True, eq=False)
class Block:
    """An operator, or a multiple of the identity, and its unknown's place among all unknowns."""

    factor: LinearOperator | complex
    span: slice
    is_complex: bool

    def forward(self, x: Array) -> Array:
        if isinstance(self.factor, LinearOperator):
            return self._product(self.factor.matvec, x)
        return x if self.factor == 1 else self.factor * x

    def adjoint(self, y: Array) -> Array:
        if isinstance(self.factor, LinearOperator):
            return self._product(self.factor.rmatvec, y)
        return y if self.factor == 1 else self.factor.conjugate() * y

    def _product(self, product: Callable[[Array], Array], vector: Array) -> Array:
        if self.is_complex or not np.iscomplexobj(vector):
            return product(vector)
        # Many real operators would drop an imaginary part.
        return product(vector.real.copy()) + 1j * product(vector.imag.copy())


class Joint(LinearOperator):
    """``Σ Aₖ xₖ`` of the flat vector of all unknowns. Complex numbers come and go as real pairs.

    With real unknowns and a complex image, the adjoint is the real part of the usual one.
    """

    def __init__(
        self, blocks: Sequence[Block], shape: tuple[int, int], *, pairs_in: bool, pairs_out: bool
    ) -> None:
        self.blocks, self.pairs_in, self.pairs_out = blocks, pairs_in, pairs_out
        self.ops = [each.factor for each in blocks if isinstance(each.factor, LinearOperator)]
        single = any(each.dtype in (np.float32, np.complex64) for each in self.ops)
        super().__init__(dtype=np.dtype(np.float32 if single else np.float64), shape=shape)

    def _matvec(self, x: Array) -> Array:
        first, *others = (self._image(block, x[block.span]) for block in self.blocks)
        total = sum(others, first)
        return as_pairs(total) if self.pairs_out else total

    def _image(self, block: Block, x: Array) -> Array:
        if self.pairs_in:
            return block.forward(as_complex(x))
        # An operator of a complex type may write its image into a copy of its input.
        widen = block.is_complex and getattr(block.factor, "clinear", False)
        return block.forward(x.astype(np.result_type(x, np.complex64)) if widen else x)

    def _rmatvec(self, y: Array) -> Array:
        result = np.zeros(math.prod(self.dims), y.dtype)
        image = as_complex(y) if self.pairs_out else y
        for block in self.blocks:
            back = block.adjoint(image if block.is_complex or self.pairs_in else image.real)
            result[block.span] = as_pairs(back) if self.pairs_in else back.real
        return result
