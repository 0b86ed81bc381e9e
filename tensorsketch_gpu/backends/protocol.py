"""What a backend provides.

A backend is a module. Its operators trust their arguments, which the public boundary has
checked: arrays are the backend's own, real ones share one dtype (float32 or float64) unless
stated, and indices are int64 and in range. The `coords` of `coords_mttkrp`, `ratio_mttkrp`,
`cp_values`, `draw_entries` and `countsketch_coords` may be narrow: int32, or on the host uint16.
No operator changes its arguments.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np

# CuPy arrays have the same methods, so NumPy's type stands for both while checking.
Array: TypeAlias = np.ndarray
# A table as its columns: a list of them, or the rows of one array.
Columns: TypeAlias = Sequence[Array] | Array
DType: TypeAlias = Any


class FibreIndex(NamedTuple):
    """The nonzeros of a tensor, grouped into their fibres along one mode."""

    mode: int
    length: int  # size of that mode
    fibres: Array  # (F, order - 1) int32: the other coordinates, in lexicographic order
    starts: Array  # (F + 1,) int64: where each fibre begins in leaves and values
    leaves: Array  # (nnz,) int32: the coordinate along the mode
    values: Array  # (nnz,)
    derived: dict[Any, Any] | None = None  # where a backend may keep other orders of it
    is_revalued: bool = False  # `derived` is shared with indexes that have other values


class SparseMatrix(NamedTuple):
    """The arrays of a CSR, CSC or COO matrix; duplicates add up."""

    format: str
    shape: tuple[int, int]
    major: Array  # the index pointer, or for COO the rows; int32 or int64
    minor: Array  # the indices, or for COO the columns; of the same dtype as major
    values: Array


class Hashes(NamedTuple):
    """Where each input row goes in a sketch, and with which sign."""

    buckets: Array  # int64
    signs: Array  # int8, of the same shape


class ModeHashes(NamedTuple):
    """A higher-order count sketch. Buckets of modes that share an axis add up, modulo its size."""

    hashes: Sequence[Hashes]  # (repeats, length) for each mode
    axes: Sequence[int]
    sketch_shape: tuple[int, ...]

    @property
    def repeats(self) -> int:
        return len(self.hashes[0].buckets)

    @property
    def lengths(self) -> tuple[int, ...]:
        return tuple(table.buckets.shape[1] for table in self.hashes)


class GramTree(NamedTuple):
    """A complete binary tree of float64 quadratic forms; a query q gives each node a mass.

    Each form is its upper triangle, row by row, with the entries off the diagonal doubled.
    Leaves hold `leaf_rows` indices each, where index i has mass ``(matrix[i] @ q) ** 2``.
    """

    nodes: Array  # (leaves, entries): the root, then the left child of nodes 1, 2, ... of a heap
    rows: Array  # (entries,) int32: the place of each entry in its form
    columns: Array
    matrix: Array  # not read if a leaf is a single index
    length: int  # indices in all
    leaf_rows: int


class Distribution(NamedTuple):
    """Over the indices of one mode, in float64."""

    probabilities: Array
    cumulative: Array  # the running sum of any multiple of them
    derived: dict[Any, Any]  # for the backend


class RowSample(NamedTuple):
    """Rows of a design matrix, with the weights that make its Gram matrix unbiased.

    They are distinct, but for any of weight 0, with which a backend may keep the shapes fixed.
    """

    indices: Array  # (s, modes) int64
    probabilities: Array  # (s,) float64: of drawing that row in one draw
    weights: Array  # (s,) float64


class Step(NamedTuple):
    """How to solve for a CP factor."""

    ridge: float = 0.0
    beyond: float = 0.0  # go on past the solution, by this share of the way to it
    descents: int = 0  # if any, the factor is non-negative, by so many sweeps of HALS


class Update(NamedTuple):
    """A CP factor of unit columns. A non-negative one of weight 0 is constant, and may return."""

    matrix: Array
    gram: Array  # float64, as are the others
    weights: Array
    explained: Array  # 0-d: 2⟨X, model⟩ − ‖model‖², if the normal equations were exact


class Costs(NamedTuple):
    """Rough costs, in the bytes that could be streamed through memory instead."""

    launch: float  # of one operator or array operation, however small
    wait: float  # for a result on the host
    factorisation: float  # of a call to LAPACK or cuSOLVER, beside its arithmetic
    scattered: float  # a row of a factor, read or added to at random
    multiply_add: Mapping[int, float]  # in a matrix product, by the dtype's size


class Backend(Protocol):
    """The operators that drivers are written against."""

    name: str
    xp: Any  # NumPy or CuPy; drivers use only what the two have in common

    # arrays

    def running(self, device: int | None = None) -> AbstractContextManager[Any]:
        """The context of one public call, on `device` if the backend has several."""

    def asarray(self, array: Array) -> Array:
        """`array` in this backend's memory, without a copy if it is there already."""

    def to_host(self, array: Array) -> Array:
        """One of this backend's arrays as a NumPy array."""

    def all_to_host(self, arrays: Sequence[Array]) -> Sequence[Array]:
        """`to_host` of several small arrays, with one wait for all."""

    def free_bytes(self) -> float:
        """How much more this backend can allocate."""

    def costs(self) -> Costs:
        """What `auto` weighs its routes by."""

    # dense

    def own_threads(self) -> AbstractContextManager[Any]:
        """A context for work that alternates quickly between operators and dense algebra."""

    def for_each(self, task: Callable[[slice], None], count: int, width: int) -> None:
        """Call `task` on independent runs of `count` rows, in sizes and threads that suit."""

    def matmul(self, a: Array, b: Array) -> Array:
        """``a @ b`` for large operands; `b` may be a stack of matrices."""

    def squared_norm(self, array: Array) -> float:
        """The sum of squares of a C-ordered array, accumulated in float64."""

    def count_true(self, flags: Array) -> int:
        """In an array of booleans."""

    # factorisations

    def leading_eigenpairs(self, gram: Array, count: int) -> tuple[Array, Array]:
        """Of a float64 Gram matrix: the values in descending order, and orthonormal columns."""

    def thin_qr(self, matrix: Array) -> tuple[Array, Array]:
        """Q of the matrix's own shape, padded with zeros if that is wide, and a square R whose
        diagonal is not negative."""

    # generator

    def uniform(self, key: int, start: int, count: int) -> Array:
        """Numbers `start` onwards of the stream `key`, as float64 in [0, 1)."""

    def normal(self, key: int, start: int, count: int) -> Array:
        """Numbers `start` onwards of the stream `key`, as standard normal float64."""

    def hashes(self, key: int, start: int, count: int, size: int) -> Hashes:
        """Buckets below `size`, and signs, for the rows `start` onwards."""

    # countsketch

    def countsketch_dense(self, array: Array, hashes: Hashes, size: int) -> Array:
        """Sketch the outer axes of a C-ordered (P, I, Q) array to (size, I).

        `hashes` has shape (blocks, P * Q): each fibre is added once for every block.
        A C-ordered matrix is the case Q = 1, and a Fortran-ordered one P = 1.
        """

    def countsketch_sparse(self, matrix: SparseMatrix, hashes: Hashes, size: int) -> Array:
        """Sketch the rows of a matrix to (size, columns); `hashes` is (blocks, rows)."""

    def countsketch_coords(
        self, coords: Array, values: Array, hashes: Sequence[Hashes], size: int, mode: int | None
    ) -> Array:
        """Add each nonzero to the sum, modulo `size`, of its coordinates' buckets.

        `mode` is left unsketched, its hashes giving only its length: the result is
        (length, size), or (1, size) if `mode` is None.
        """

    def sums_by_index(self, indices: Array, values: Array, size: int) -> Array:
        """For each index below `size`, the float64 sum of the values that have it."""

    # khatri_rao

    def khatri_rao_rows(self, factors: Sequence[Array], indices: Array, weights: Array) -> Array:
        """Rows `indices` (s, N) of the Khatri-Rao product, each times its float64 weight."""

    def cp_values(self, weights: Array, factors: Sequence[Array], coords: Array) -> Array:
        """The entries of a CP model at `coords` (N, count), as float64."""

    # leverage

    def leverage_scores(self, matrix: Array, whitener: Array) -> Array:
        """Squared row norms of ``matrix @ whitener``; the whitener and the result are float64."""

    def draw(self, cumulative: Array, key: int, count: int) -> Array:
        """Draw `count` indices, given the running sum of their float64 masses."""

    def draw_entries(
        self,
        coords: Array,
        values: Array,
        lots: Sequence[Array],
        emphasis: Sequence[Array],
        power: int,
    ) -> Array:
        """Which nonzeros are drawn, as booleans. Both tables have a float64 for each index.

        A nonzero's lot is the fractional part of the sum of its indices' `lots`. That must be
        below its magnitude times their `emphasis`, to the `power` 1 or 2.
        """

    # fibres

    def find_fibres(self, index: FibreIndex, wanted: Array) -> Array:
        """The position in the index of each row of `wanted`, or -1 for an empty fibre."""

    def scatter_fibres(self, index: FibreIndex, positions: Array, rows: Array) -> Array:
        """The matrix whose columns are the fibres at `positions`, times `rows`."""

    # mttkrp

    def sparse_mttkrp(
        self, index: FibreIndex, factors: Sequence[Array], mode: int, is_rough: bool = False
    ) -> Array:
        """The unfolding along `mode` times the Khatri-Rao product of the other factors.

        If `is_rough`, a backend may round the factors to float32. Long sums stay in float64.
        """

    def coords_mttkrp(
        self,
        coords: Array,
        values: Array,
        factors: Sequence[Array],
        mode: int,
        is_rough: bool = False,
    ) -> Array:
        """`sparse_mttkrp` of nonzeros that have no index. It is quickest if they are in C order."""

    def ratio_mttkrp(
        self, coords: Array, values: Array, model: Sequence[Array], mode: int, least: float
    ) -> Array:
        """`coords_mttkrp` of the values over a CP model's, or over `least` where that is more.

        The model is its weights, and then the factors.
        """

    # masks

    def masked_difference(self, data: Array, model: Array, is_known: Array) -> Array:
        """``data - model`` where known, and 0 elsewhere, whatever they hold there."""

    # spectra

    def rfft(self, array: Array, axes: int = 1) -> Array:
        """The real FFT over that many trailing axes."""

    def irfft(self, spectrum: Array, shape: Sequence[int]) -> Array:
        """The inverse of `rfft`, for trailing axes of this shape."""

    def multiply_spectra(self, spectra: Sequence[Array], kronecker: bool = False) -> Array:
        """The product of complex matrices: row by row, or of all combinations of rows."""

    def sketch_power(self, rows: Array, hashes: Hashes, out: Array) -> None:
        """Convolve each row's CountSketches into `out`; `hashes` is (degree, columns)."""

    # pivoted_qr

    def pivoted_qr(self, matrix: Array, rank: int) -> tuple[Array, Array]:
        """The first `rank` pivots, and rows of R with its columns in their original order."""

    def solve_upper(self, triangle: Array, right: Array) -> Array:
        """Solve with an upper triangular matrix that has no zero on its diagonal."""

    # subchain

    def subchain_rows(self, cores: Sequence[Array], indices: Array, weights: Array) -> Array:
        """For each row of `indices`, the flattened product of those slices, times its weight.

        A core is (size, r, r'), with a matrix for each index.
        """

    def sparse_ring(self, index: FibreIndex, cores: Sequence[Array]) -> Array:
        """The unfolding along the index's mode times the flattened subchain of the other cores."""

    # tree

    def tree_of_forms(self, forms: Array) -> GramTree:
        """Index i has mass ``q @ forms[i] @ q``."""

    def tree_of_rows(self, matrix: Array) -> GramTree:
        """Index i has mass ``(matrix[i] @ q) ** 2``."""

    def draw_from_tree(self, tree: GramTree, queries: Array, key: int) -> Array:
        """For each float64 query q, draw an index with probability in proportion to its mass."""

    # kronecker

    def kronecker_rows(self, factors: Sequence[Array], indices: Array, weights: Array) -> Array:
        """Rows `indices` (s, N) of the Kronecker product, each times its float64 weight."""

    def sparse_ttm(self, index: FibreIndex, factors: Sequence[Array], mode: int) -> Array:
        """The unfolding along `mode` times the other factors' Kronecker product."""

    # higher_order

    def higher_order_sketch(self, plan: ModeHashes, values: Array, where: Array | int) -> Array:
        """Sketch entries to (repeats, *sketch_shape).

        `where` is their (order, count) coordinates, or the flat position of the first of a run.
        """

    def higher_order_recover(
        self, plan: ModeHashes, sketch: Array, where: Array | int, count: int
    ) -> Array:
        """The median estimates of `count` entries, placed as for `higher_order_sketch`."""

    # solves

    def gram_power(
        self, grams: Sequence[Array], exponent: float, noise: float, ridge: float = 0.0
    ) -> Array:
        """The power -1, -1/2 or 1/2 of the Hadamard product of float64 Gram matrices, plus a ridge.

        Eigenvalues that are not above `noise` times the largest count as zero, and stay so.
        """

    def cp_update(
        self, grams: Sequence[Array], product: Array, previous: Array, weights: Array, step: Step
    ) -> Update:
        """Solve ``A @ hadamard(grams) = product`` in place of `previous` times `weights`."""

    # rows

    def solve_rows(self, grams: Array, product: Array, start: Array, step: Step) -> Array:
        """Each row's own normal equations, for the least norm; `step.beyond` is not used.

        A row of `grams` is a float64 upper triangle, row by row. `start` is for `step.descents`.
        """

    # samples

    def sample_product(
        self, modes: Sequence[Distribution], count: int, threshold: float, key: int
    ) -> RowSample:
        """Rows of a product distribution: those above `threshold` with weight 1, the rest drawn."""

    def merge_draws(
        self, columns: Sequence[Array], probabilities: Array, sizes: Sequence[int]
    ) -> RowSample:
        """Merge equal draws, which come as a column of indices below each size."""

    # unimodal

    def unimodal(self, matrix: Array) -> Array:
        """For each float64 column, the nearest one that rises and then falls."""

    # nonnegative

    def nonnegative_solve(self, gram: Array, product: Array, start: Array, sweeps: int) -> Array:
        """Coordinate descent (HALS) on ``A @ gram = product`` with A ≥ 0; `gram` is float64."""
