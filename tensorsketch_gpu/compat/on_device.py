"""What scikit-learn's helpers do for the drop-ins, for input that they cannot take: a GPU's."""

from typing import Any

from sklearn.utils.validation import validate_data

from ..backends import is_on_device
from ..intake.arrays import where_it_lies


def lies_on_a_gpu(X: Any) -> bool:
    """A CuPy array, or one of CuPy's sparse matrices."""
    return is_on_device(X) or is_on_device(getattr(X, "data", None))


def validated(estimator: Any, X: Any, reset: bool, **kinds: Any) -> Any:
    """On a GPU only the shape is checked here. The products show any NaN."""
    if not lies_on_a_gpu(X):
        return validate_data(estimator, X, reset=reset, **kinds)
    if len(X.shape) != 2:
        raise ValueError(f"X must be a matrix with a row for each sample, not of shape {X.shape}")
    if reset:
        estimator.n_features_in_ = X.shape[1]
        vars(estimator).pop("feature_names_in_", None)
    elif X.shape[1] != estimator.n_features_in_:
        raise ValueError(
            f"X has {X.shape[1]} features, but {type(estimator).__name__} is expecting "
            f"{estimator.n_features_in_} features as input"
        )
    return X


def flipped(U: Any, Vt: Any, by_left: bool) -> tuple[Any, Any]:
    """scikit-learn's `svd_flip`: the largest entry of each vector on that side is positive."""
    vectors = U.T if by_left else Vt
    with where_it_lies(vectors) as ops:
        largest = vectors[ops.xp.arange(len(vectors)), abs(vectors).argmax(axis=1)]
        signs = ops.xp.where(largest < 0, -1, 1).astype(U.dtype)
        return U * signs, Vt * signs[:, None]
