"""Deliberate faults, each of which the gauntlet must notice. `make mutants` tries them in turn."""

from typing import NamedTuple


class Mutant(NamedTuple):
    fault: str
    trials: str  # how the names of the trials that must notice begin
    path: str  # within the package
    text: str  # which the file holds exactly once
    damaged: str


MUTANTS = [
    Mutant(
        "l1 takes nothing from the entries",
        "CP/Shaped/l1",
        "objectives/shapes.py",
        "abs(factor) - step * self.threshold",
        "abs(factor)",
    ),
    Mutant(
        "smooth is a thousand times too weak",
        "CP/Shaped/smooth",
        "objectives/shapes.py",
        "self.smoothing * self._bands(",
        "1e-3 * self.smoothing * self._bands(",
    ),
    Mutant(
        "unimodal is ignored",
        "CP/Shaped/unimodal",
        "objectives/shapes.py",
        "return ops.unimodal(",
        "return (",
    ),
    Mutant(
        "zeros have twice their weight",
        "CP/weak zeros",
        "decompositions/cp/constraints.py",
        "WeakZeros(weight)",
        "WeakZeros(2 * weight)",
    ),
    Mutant(
        "CP's weights are a fifth too large",
        "CP/Exact/plain",
        "decompositions/cp/family.py",
        "form = self._tidied(state)",
        "form = self._tidied(state._replace(weights=1.2 * state.weights))",
    ),
    *(
        Mutant(
            f"unmasked CP ignores nonnegative, on the route {route}",
            f"CP/{route}/non-negative",
            "decompositions/cp/constraints.py",
            "if mode in bounded else",
            "if mode in bounded and source.observe else",
        )
        for route in ("Exact", "Subset", "exact-leverage")
    ),
    *(
        Mutant(
            f"CP ignores ridge, on the route {route}",
            f"CP/{route}/ridge",
            "decompositions/cp/constraints.py",
            'checks.non_negative("ridge", ridge)',
            "ridge and 1e-12",
        )
        for route in ("Exact", "Compressed", "ByRows")
    ),
    Mutant(
        "a ring ignores ridge",
        "ring/Exact/ridge",
        "decompositions/ring/driver.py",
        'checks.non_negative("ridge", ridge)',
        "0.0",
    ),
    Mutant(
        "Tucker ignores nonnegative",
        "Tucker/Exact/non-negative",
        "decompositions/tucker/driver.py",
        "NonnegativeTuckerFamily if nonnegative else TuckerFamily",
        "TuckerFamily",
    ),
    Mutant(
        "the Tucker core is zero",
        "Tucker/Exact/plain",
        "decompositions/tucker/methods.py",
        "self._replace(core=core.astype(",
        "self._replace(core=0 * core.astype(",
    ),
    Mutant(
        "no exact sweeps follow those on a subset",
        "CP/Subset",
        "decompositions/routes/subset.py",
        "[on_subset, *job.settled(exact, worth)]",
        "[on_subset]",
    ),
    Mutant(
        "what was found on a subset is not checked",
        "CP/Subset",
        "solvers/methods/subset.py",
        "least_tol=STALLS[0], verify=verify",
        "",
    ),
    Mutant(
        "no exact sweeps follow those on a compression",
        "CP/Compressed",
        "decompositions/routes/compressed.py",
        ", *job.settled(last, worth, may_crawl=False)",
        "",
    ),
    Mutant(
        "scarce entries lose their weights on being listed",
        "CP/Completed/weighted",
        "data/masked.py",
        "weighted_entries(self._ops, coords, values, weights, self._shape)",
        "weighted_entries(self._ops, coords, values, None, self._shape)",
    ),
    Mutant(
        "a masked run does not search",
        "CP/Completed",
        "decompositions/routes/masked.py",
        "masked_search(observed, job.family, key) if is_auto else None",
        "None",
    ),
    Mutant(
        "an unmasked run does not search",
        "CP/Exact/plain",
        "decompositions/routes/exact.py",
        "job.search_on(job.data, key)",
        "None",
    ),
    Mutant(
        "a masked run does not shrink",
        "CP/Completed/plain",
        "solvers/methods/completion.py",
        "self.shrinks = is_auto and",
        "self.shrinks = False and",
    ),
    Mutant(
        "sampled fibres are weighted once, and their rows twice",
        "CP/product-leverage",
        "solvers/methods/sampled.py",
        "rows *= sample.weights",
        "rows *= 1 + 0 * sample.weights",
    ),
    Mutant(
        "runs stop at a hundred times tol",
        "ring/Exact/plain",  # CP would make up for it as it settles
        "solvers/als/quality.py",
        "return tol * min(",
        "return 100 * tol * min(",
    ),
    Mutant(
        "Lanczos's bound is ten times as loose",
        "SVD/LanczosSVD",
        "solvers/linear/lanczos.py",
        "np.maximum(shares * wanted,",
        "np.maximum(10 * shares * wanted,",
    ),
    Mutant(
        "components count as settled while they are a hundred times as far from their limit",
        "CP/",
        "solvers/als/settling.py",
        "way_to_go(moves) < _NEAR",
        "moves[-1] < 100 * _NEAR",
    ),
    Mutant(
        "project forgets the prior",
        "Tucker/Completed/plain",
        "objectives/objective.py",
        "ridge, self.prior_of(mode))",
        "ridge, None)",
    ),
    Mutant(
        "LSQR stops early",
        "least squares/SketchLstsq",
        "solvers/linear/lsqr.py",
        "_TOLERANCE = ",
        "_TOLERANCE = 1e-2 + ",
    ),
    Mutant(
        "the halves of a split Poisson component get no sweeps",
        "CP/Counts/Poisson/graded",
        "decompositions/cp/split_merge.py",
        "] * _SWEEPS:",
        "] * 0:",
    ),
]
