"""A drop-in for scikit-learn's polynomial kernel approximation (extra ``sklearn``)."""

from typing import Any

import numpy as np
from sklearn import kernel_approximation
from sklearn.utils.validation import check_is_fitted, validate_data

from ..backends import Hashes
from ..backends.memory import require_memory
from ..data.matrix_source import take_matrix
from ..intake import checks
from ..intake.arrays import computing
from ..sketches.polynomial import polynomial_features

__all__ = ["PolynomialCountSketch"]


class PolynomialCountSketch(kernel_approximation.PolynomialCountSketch):
    """`sklearn.kernel_approximation.PolynomialCountSketch`, with a faster `transform`.

    Parameters, attributes and `fit` are scikit-learn's, so the same `random_state` gives the same
    features up to rounding. Sparse input costs time in proportion to its nonzeros. It runs on the
    default backend: see `tensorsketch_gpu.use_backend`.

    Examples
    --------
    >>> PolynomialCountSketch(n_components=8, random_state=0).fit_transform(np.eye(3)).shape
    (3, 8)
    """

    def transform(self, X: Any) -> Any:
        """Map each row of `X` to `n_components` float64 features."""
        check_is_fitted(self)
        constant = checks.non_negative("coef0, whose square root is taken,", self.coef0)
        source = take_matrix(validate_data(self, X, accept_sparse="csr", reset=False), "X")
        if self.indexHash_.shape != (self.degree, source.shape[1] + bool(constant)) or (
            self._n_features_out != self.n_components
        ):
            raise ValueError("degree, coef0 or n_components has changed since fit; fit again")
        with computing(None, source.origin) as ops:
            size = self.n_components
            require_memory(ops, 8 * source.shape[0] * size, "the result", "transform in batches")
            tables = self.indexHash_.astype(np.int64), self.bitHash_.astype(np.int8)
            samples = source.open_here(ops, np.dtype(np.float64))
            hashes = Hashes(*map(ops.asarray, tables))
            return ops.to_host(polynomial_features(samples, hashes, size, self.gamma, constant))
