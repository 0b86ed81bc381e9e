"""A Fortran-ordered tensor, as its C-ordered transpose with the modes renumbered."""

from collections.abc import Sequence

from ..backends import Array, DType, Hashes
from .base import DenseKind, Form
from .contractions import unfolding
from .dense import DenseData, uniform_coords


class ReversedData(DenseKind):
    def __init__(self, transpose: DenseData) -> None:
        self.transpose = transpose
        self.ops, self.dtype, self.stored = transpose.ops, transpose.dtype, transpose.stored
        self.shape = transpose.shape[::-1]

    def share(self) -> None:
        super().share()
        self.transpose.share()

    def _mirror(self, mode: int) -> int:
        return len(self.shape) - 1 - mode

    def sum_of_squares(self) -> float:
        return self.transpose.sum_of_squares()

    def slice_squares(self, mode: int) -> Array:
        return self.transpose.slice_squares(self._mirror(mode))

    def large_entries(self, floor: float) -> tuple[Array, Array]:
        coords, values = self.transpose.large_entries(floor)
        return coords[::-1], values

    def sample_entries(self, count: int, key: int, squared_norm: float) -> tuple[Array, Array]:
        coords = uniform_coords(self.ops, self.shape, count, key)
        return coords, self.entries_at(coords)

    def entries_at(self, coords: Array) -> Array:
        return self.transpose.entries_at(coords[::-1])

    def mttkrp(self, factors: Sequence[Array], mode: int) -> Array:
        return self.transpose.mttkrp(factors[::-1], self._mirror(mode))

    def ring_product(self, cores: Sequence[Array], mode: int) -> Array:
        length, z, a = cores[mode].shape
        backwards = [core.transpose(0, 2, 1) for core in cores[::-1]]
        product = self.transpose.ring_product(backwards, self._mirror(mode))
        return product.reshape(length, z, a).transpose(0, 2, 1).reshape(length, -1)

    def ttm_chain(self, factors: Sequence[Array], mode: int) -> Array:
        product = self.transpose.all_but(factors[::-1], self._mirror(mode))
        return unfolding(self.ops, product.T, mode)

    def sampled_product(self, mode: int, indices: Array, rows: Array) -> Array:
        return self.transpose.sampled_product(self._mirror(mode), indices[:, ::-1], rows)

    def sketch_unfolding(self, hashes: Sequence[Hashes], size: int, mode: int) -> Array:
        return self.transpose.sketch_unfolding(hashes[::-1], size, self._mirror(mode))

    def unfolding_gram(self, mode: int, right: Array | None, dtype: DType) -> Array:
        return self.transpose.unfolding_gram(self._mirror(mode), right, dtype)

    def projected(self, basis: Array, mode: int) -> "ReversedData":
        return ReversedData(self.transpose.projected(basis, self._mirror(mode)))

    def squared_residual(self, form: Form) -> float:
        return self.transpose.squared_residual(form.transposed())
