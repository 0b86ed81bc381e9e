"""The cross product of model, route, loss or constraint, dtype and planted input."""

import itertools
import warnings
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import tensorsketch_gpu as tsg
from bench import planted, planted_masks
from bench.planted_matrices import MATRICES, RANK, SYSTEMS

from . import judges
from .routes import forced

TENSORS = planted.FAMILIES | planted.SPARSE_FAMILIES


def named(*words):
    return [name for name in TENSORS if name.startswith(words)]


THREE_WAY = [name for name in TENSORS if not name.endswith(("4", "5"))]
# Dense, and large enough beside their rank to shrink.
ROOMY = [
    f"{name}, order 3" for name in ("blocks", "collinear", "graded weights", "noise", "offset")
]
ROOMY += named("weak", "slices", "extreme")
UNEVEN = named("power-law topics")
NON_NEGATIVE = named("blocks", "diagonal", "positive", "power-law", "hidden")
# A mask's name, then the rank to fit at as a multiple of the true one.
MASKED = {
    f"{name}, rank × {times}": (name, times) for name in planted_masks.MASKS for times in (1, 3)
}
MOSTLY_KNOWN = [name for name in MASKED if name.startswith("70%")]
TALL = [name for name in SYSTEMS if name != "wide"]

# Model, route, variant, and the families on which that route applies.
TABLE = [
    ("CP", "Exact", "plain", [name for name in TENSORS if name != "graded counts"]),
    ("CP", "Exact", "non-negative", NON_NEGATIVE),
    ("CP", "Compressed", "plain", ROOMY),
    ("CP", "Subset", "plain", UNEVEN),
    ("CP", "Subset", "non-negative", UNEVEN),
    ("CP", "Narrowed", "stored", named("blocks, order 3", "graded weights", "offset, order 4")),
    ("CP", "Narrowed", "plain", named("hidden", "power-law counts", "power-law topics")),
    ("CP", "Narrowed", "non-negative", named("hidden", "power-law counts, order 3")),
    ("CP", "Poisson", "Poisson", named("power-law counts", "graded counts")),
    ("Tucker", "Exact", "plain", [name for name in THREE_WAY if name != "graded counts"]),
    ("Tucker", "Exact", "non-negative", named("blocks, order 3", "positive")),
    ("Tucker", "Compressed", "plain", ROOMY),
    *(
        row
        for model in ("train", "ring")
        for row in [
            (model, "Exact", "plain", [*ROOMY, *named("Gaussian", "positive", "power-law counts")]),
            (model, "Compressed", "plain", named("noise, order 3", "offset, order 3", "weak")),
            (model, "Subset", "plain", UNEVEN[:1]),
        ]
    ),
    *(
        row
        for model in ("CP", "Tucker", "train", "ring")
        for row in [
            (model, "Completed", "plain", MASKED),
            (model, "Completed", "stored", ["skewed, rank × 1"]),
            (model, "Completed", "weighted", ["70% known, rank × 1"]),
            (model, "FilledFirst", "plain", MOSTLY_KNOWN),
        ]
    ),
    *((model, "Completed", "non-negative", MASKED) for model in ("CP", "Tucker")),
    ("CP", "Poisson", "Poisson", MASKED),
    # `auto` takes these only with a ridge, which Tucker lacks, so that one runs as "full".
    *((model, "Filled", "ridge", MOSTLY_KNOWN[:1]) for model in ("CP", "train", "ring")),
    ("Tucker", "Filled", "full", MOSTLY_KNOWN[:1]),
    ("CP", "ByRows", "ridge", MOSTLY_KNOWN[:1]),
    *(("SVD", "WholeSVD", shape, MATRICES) for shape in ("tall", "wide")),
    *(("SVD", "GramSVD", shape, MATRICES) for shape in ("tall", "wide")),
    *(("SVD", "LanczosSVD", shape, MATRICES) for shape in ("tall", "wide", "sparse")),
    *(("SVD", route, "centred", MATRICES) for route in ("WholeSVD", "GramSVD", "LanczosSVD")),
    *(("SVD", "LanczosSVD", shape, MATRICES) for shape in ("centred, wide", "operator")),
    (
        "Tucker",
        "one pass",
        "plain",
        named(
            "blocks, order 3",
            "collinear, order 3",
            "extreme",
            "diagonal, order 3",
            "offset, order 3",
            "Gaussian, order 4",
        ),
    ),
    *((model, "Exact", "from a model", ROOMY[:3]) for model in ("CP", "Tucker", "train")),
    *(("ID", "SketchedColumns", shape, MATRICES) for shape in ("tall", "sparse")),
    ("ID", "WholeColumns", "wide", MATRICES),
    ("least squares", "WholeLstsq", "tall", SYSTEMS),
    ("least squares", "GramLstsq", "tall", TALL),
    *(("least squares", "SketchLstsq", shape, TALL) for shape in ("tall", "sparse")),
    ("least squares", "IterativeLstsq", "sparse", SYSTEMS),
]
# Where a route's own check may hand the job on to another.
HANDED_ON = {
    *(("GramSVD", family) for family in ("very fast decay", "large offset")),
    ("GramLstsq", "dependent columns"),
    ("IterativeLstsq", "dependent columns"),
}
OPTIONS = {
    "non-negative": {"nonnegative": True},
    "Poisson": {"loss": "poisson"},
    "ridge": {"ridge": 1e-3},
    "full": {"method": "full"},
}


class Trial(NamedTuple):
    model: str
    route: str
    variant: str
    family: str
    dtype: str


TRIALS = [
    Trial(*row, family, dtype)
    for *row, families in TABLE
    for family, dtype in itertools.product(families, ("float64", "float32"))
    if (row[1], dtype) != ("Narrowed", "float32")  # which is narrow already
]
# A ring cannot be made orthogonal, so in float32 its normal equations lose what is below about a
# thousandth of the norm.
KNOWN_LIMITS = [
    trial
    for trial in TRIALS
    if (trial.model, trial.dtype) == ("ring", "float32")
    and trial.family.startswith(("graded weights", "offset"))
]


def in_dtype(X, dtype):
    if isinstance(X, np.ndarray):
        return X.astype(dtype)
    return tsg.SparseTensor(X.coords, X.values.astype(dtype), X.shape)


def _ring(X, rank, **options):
    return tsg.tensor_ring_als(X, [2, *[rank] * (len(X.shape) - 1)], **options)


def _in_one_pass(X, rank, rng, backend):
    """Sizes far below the default, so that these small tensors are really sketched."""
    sketch = tsg.TuckerSketch(X.shape, rank, rng, range_size=2 * rank, core_size=3 * rank)
    sketch.update(X, backend=backend)
    return sketch.to_tucker(backend=backend)


MODELS = {
    "CP": (tsg.cp_als, judges.components),
    "Tucker": (tsg.tucker_als, judges.subspaces),
    "train": (tsg.tensor_train_als, judges.weights),
    "ring": (_ring, judges.weights),
}


def _tensor_faults(trial, seed, backend):
    (driver, judge), case = MODELS[trial.model], TENSORS[trial.family](seed)
    X, options = (
        in_dtype(case.X, trial.dtype),
        OPTIONS.get(trial.variant, {}) | {"backend": backend},
    )
    if trial.route == "one pass":
        driver = _in_one_pass
    if trial.variant == "stored":
        X = tsg.SparseTensor(np.nonzero(X), X[X != 0], X.shape)
    if trial.variant == "from a model":
        X = tsg.tucker_als(X, [min(2 * case.truth.rank, n) for n in X.shape], rng=0, **options)
    model = driver(X, case.truth.rank, rng=seed, **options)
    yield from judge(case, model)
    if model.report.deviance is not None:
        best = driver(X, case.truth.rank, init=case.truth, method="full", **options).report
        if model.report.deviance > 1.001 * best.deviance:
            yield f"the deviance is {model.report.deviance / best.deviance:.4f} of the true start's"


def _masked_faults(trial, seed, backend):
    (name, times), rng = MASKED[trial.family], np.random.default_rng(seed)
    options = OPTIONS.get(trial.variant, {}) | {"rng": seed, "backend": backend}
    # Without a mean, a few percent of the entries say too little of so small a tensor.
    is_positive = trial.variant in ("non-negative", "Poisson") or name == "7% known" or seed % 2
    X, clean = planted_masks.with_noise(seed, is_positive)
    known = planted_masks.MASKS[name](rng, X.shape)
    if trial.variant == "Poisson":
        X = rng.poisson(clean := 30 * clean)
    if trial.variant == "weighted":  # a fifth of the entries are a hundred times as noisy
        spreads = np.where(rng.random(X.shape) < 0.2, 100, 1)
        X, options["entry_weights"] = clean + (X - clean) * spreads, spreads**-2.0
    given, mask = np.where(known, X, np.nan).astype(trial.dtype), "finite"
    if trial.variant == "stored":
        given, mask = tsg.SparseTensor(np.nonzero(known), given[known], X.shape), "stored"
    model = MODELS[trial.model][0](given, times * planted_masks.RANK, mask=mask, **options)
    return judges.guesses(model, X, clean, known)


def _as_given(A, trial):
    kinds = {"sparse": scipy.sparse.csr_array, "operator": aslinearoperator}
    return kinds.get(trial.variant, np.asarray)(A)


def _matrix_faults(trial, seed, backend):
    A = MATRICES[trial.family](seed).astype(trial.dtype)
    A = A.T if "wide" in trial.variant else A
    if trial.model == "ID":
        return judges.columns(
            A, tsg.matrix_id(_as_given(A, trial), RANK, rng=seed, backend=backend)
        )
    center = "centred" in trial.variant
    result = tsg.truncated_svd(_as_given(A, trial), RANK, center=center, rng=seed, backend=backend)
    mean = A.mean(axis=0, dtype=float) if center else 0
    return judges.triplets((A - mean).astype(A.dtype), result, seed)


def _system_faults(trial, seed, backend):
    system = SYSTEMS[trial.family](seed)
    A, b = (array.astype(trial.dtype) for array in (system.A, system.b))
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always", UserWarning)
        result = tsg.lstsq(_as_given(A, trial), b, rng=seed, backend=backend)
    return judges.coefficients(system, result, " ".join(str(w.message) for w in seen))


def faults(trial, seed, backend=None):
    """What is wrong with the answer of one run."""
    if trial.route == "one pass":  # which is no choice of `auto`, so there is nothing to force
        return list(_tensor_faults(trial, seed, backend))
    run = {"SVD": _matrix_faults, "ID": _matrix_faults, "least squares": _system_faults}
    with forced(trial.model, trial.route) as results:
        usual = _masked_faults if trial.family in MASKED else _tensor_faults
        found = list(run.get(trial.model, usual)(trial, seed, backend))
    is_taken = any(results) or (results and (trial.route, trial.family) in HANDED_ON)
    return found if is_taken else [*found, "the route was not taken"]
