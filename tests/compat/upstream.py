"""A pytest plugin that puts our drop-ins in the place of the originals, and counts their calls."""

import collections
import functools

import scipy.linalg
import scipy.linalg.interpolative
import sklearn.decomposition
import sklearn.kernel_approximation
import sklearn.utils.extmath

from tensorsketch_gpu.compat import scipy as our_scipy
from tensorsketch_gpu.compat.sklearn import (
    NMF,
    PCA,
    PolynomialCountSketch,
    TruncatedSVD,
    randomized_svd,
)

calls = collections.Counter()


def counted(function):
    @functools.wraps(function)
    def wrapper(*args, **kwargs):
        calls[function.__name__] += 1
        return function(*args, **kwargs)

    return wrapper


for name in scipy.linalg.interpolative.__all__:
    setattr(scipy.linalg.interpolative, name, counted(getattr(our_scipy, name)))
scipy.linalg.clarkson_woodruff_transform = counted(our_scipy.clarkson_woodruff_transform)
PolynomialCountSketch.transform = counted(PolynomialCountSketch.transform)
sklearn.kernel_approximation.PolynomialCountSketch = PolynomialCountSketch
PCA._fit_ours = counted(PCA._fit_ours)
sklearn.decomposition.PCA = PCA
TruncatedSVD.fit_transform = counted(TruncatedSVD.fit_transform)
sklearn.decomposition.TruncatedSVD = TruncatedSVD
NMF._keep = counted(NMF._keep)
sklearn.decomposition.NMF = NMF
sklearn.utils.extmath.randomized_svd = counted(randomized_svd)


def pytest_terminal_summary(terminalreporter):
    terminalreporter.write_line(f"drop-ins called: {len(calls)}")
