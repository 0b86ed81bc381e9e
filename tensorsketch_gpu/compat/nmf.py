"""scikit-learn's NMF, by `cp_als`. It is public as ``compat.sklearn.NMF``."""

import math
import warnings
from typing import Any

import numpy as np
from sklearn import decomposition
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, check_non_negative

from ..backends.memory import releasing_memory
from ..data.matrix_source import take_matrix
from ..data.source import take_tensor
from ..decompositions.cp import cp_als
from ..intake.arrays import computing, unwrap, where_it_lies
from ..intake.warning import gathered, warn
from ..objectives.objective import Objective
from ..objectives.penalties import NonNegative
from ..tensors.cp import CPTensor
from .on_device import lies_on_a_gpu, validated

_LOSSES = {"frobenius": "squared", 2: "squared", "kullback-leibler": "poisson", 1: "poisson"}
# Our tol is a gain of fit. At this share of scikit-learn's, the loss ends no higher than there.
_TOL_SHARE = {"squared": 0.002, "poisson": 0.5}


class NMF(decomposition.NMF):
    """`sklearn.decomposition.NMF`, for dense, sparse and CuPy input, which gives CuPy arrays.

    The Frobenius and Kullback-Leibler losses are ours, whichever `solver` is named, and start in
    our own way unless `init` is ``"random"`` or ``"custom"``. scikit-learn itself runs, with a
    warning, for other losses and with `alpha_W` or `alpha_H`.

    Examples
    --------
    >>> model = NMF(1).fit([[1.0, 2.0], [2.0, 4.0]])
    >>> model.inverse_transform(model.transform([[3.0, 6.0]])).round(6)
    array([[3., 6.]])
    """

    __module__ = f"{__package__}.sklearn"

    def _is_ours(self, X: Any) -> bool:
        is_penalised = self.alpha_W or self.alpha_H not in ("same", 0)
        if self.beta_loss in _LOSSES and not is_penalised:
            return True
        what = "alpha_W or alpha_H" if is_penalised else f"beta_loss={self.beta_loss!r}"
        if lies_on_a_gpu(X):
            raise ValueError(f"NMF with {what} needs host input; pass X.get()")
        warn(f"NMF with {what} is not accelerated, and runs in scikit-learn itself")
        return False

    def _checked(self, X: Any, is_fitting: bool) -> Any:
        X = validated(self, X, is_fitting, accept_sparse=("csr", "csc"), dtype=[np.float64, "f4"])
        if not lies_on_a_gpu(X):
            check_non_negative(X, "NMF (input X)")
        elif (values := X if hasattr(X, "strides") else X.data).size:
            with where_it_lies(values):
                if float(values.min()) < 0:
                    raise ValueError("Negative values in data passed to NMF (input X)")
        return X

    def _start(self, X: Any, W: Any, H: Any) -> Any:
        """It also settles the rank, and refuses what scikit-learn would."""
        if self.init == "custom":
            if not lies_on_a_gpu(X):
                W, H = self._check_w_h(X, W, H, True)
            self._n_components = len(H)
            return None, [W, H.T]
        if W is not None or H is not None:
            message = (
                "When init!='custom', provided W or H are ignored. Set init='custom' to use them."
            )
            warnings.warn(message, RuntimeWarning, stacklevel=4)
        if self._n_components == "auto":
            self._n_components = X.shape[1]
        if self.init not in (None, "random") and self._n_components > min(X.shape):
            raise ValueError(
                f"init = '{self.init}' can only be used when "
                "n_components <= min(n_samples, n_features)"
            )
        return "random" if self.init == "random" else "auto"

    def _rows(self, X: Any) -> Any:
        """The best rows of W for the components."""
        with where_it_lies(self.components_) as ops:
            unused = ops.xp.ones((1, len(self.components_)), self.components_.dtype)
            model = CPTensor(None, [unused, self.components_.T])
        model._objective = Objective.uniform(2, NonNegative(), _LOSSES[self.beta_loss])
        return model.project(X, 0)

    @releasing_memory
    def fit_transform(self, X: Any, y: Any = None, W: Any = None, H: Any = None) -> Any:
        """Find the components of `X`, and give its rows in them."""
        self._validate_params()
        if not self._is_ours(X):
            return super().fit_transform(X, y, W=W, H=H)
        X, loss = self._checked(X, is_fitting=True), _LOSSES[self.beta_loss]
        self._check_params(X)
        init, source = self._start(X, W, H), take_tensor(X)
        seed = int(check_random_state(self.random_state).randint(2**31))
        options = {"max_iter": self.max_iter, "tol": _TOL_SHARE[loss] * self.tol, "settle": False}
        options |= {"init": init, "loss": loss, "rng": seed, "progress": bool(self.verbose)}
        with gathered():
            model = cp_als(source, self._n_components, nonnegative=True, **options)
        return self._keep(model, X)

    def _keep(self, model: Any, X: Any) -> Any:
        report, (weights, (W, H)) = model.report, model
        if report.stop_reason == "max_iter" and self.tol > 0:
            message = f"Maximum number of iterations {self.max_iter} reached. Increase it."
            warnings.warn(message, ConvergenceWarning, stacklevel=4)
        self.n_components_, self.n_iter_ = model.rank, report.iterations
        if (loss := report.deviance) is None:
            with computing(None, (source := take_matrix(X, "X")).origin) as ops:
                loss = report.error**2 * source.open_here(ops).sum_of_squares()
        self.reconstruction_err_ = math.sqrt(loss)
        with where_it_lies(weights):
            self.components_ = (H * weights**0.5).T.copy()
            return W * weights**0.5

    @releasing_memory
    def transform(self, X: Any) -> Any:
        """The rows of `X` in the components."""
        check_is_fitted(self)
        return self._rows(self._checked(X, False)) if self._is_ours(X) else super().transform(X)

    def inverse_transform(self, X: Any) -> Any:
        """The rows that have these amounts of the components."""
        check_is_fitted(self)
        if not (lies_on_a_gpu(X) or lies_on_a_gpu(self.components_)):
            return super().inverse_transform(X)
        with where_it_lies(X := unwrap(X, "X")[0]) as ops:
            return X @ ops.asarray(self.components_)
