"""Every route of every default gives the answer that was planted."""

import numpy as np
import pytest

from tensorsketch_gpu.solvers.methods import compressed
from tests.gauntlet.mutants import MUTANTS
from tests.gauntlet.mutate import ROOT
from tests.gauntlet.routes import NAMED, ROUTES
from tests.gauntlet.runs import faults
from tests.gauntlet.trials import KNOWN_LIMITS, TRIALS, UNEVEN, Trial, seeds_of


@pytest.mark.parametrize("trial", TRIALS, ids="/".join)
def test_the_answer_is_right(request, trial):
    if trial in KNOWN_LIMITS:
        request.applymarker(pytest.mark.xfail(strict=True, reason=KNOWN_LIMITS[trial]))
    assert [(seed, fault) for seed in seeds_of(trial) for fault in faults(trial, seed)] == []


@pytest.mark.parametrize(
    ("trial", "seed"),
    [
        *((("CP", "Counts", "Poisson", "power-law counts, order 4"), seed) for seed in (12, 68)),
        *((("ring", "Exact", "plain", "offset, order 3"), seed) for seed in (9, 15)),
        (("train", "Completed", "plain", "blocks, rank × 1"), 10),
        (("train", "Completed", "plain", "fibres, rank × 1"), 24),
        (("train", "Completed", "plain", "skewed, rank × 3"), 14),
        (("ring", "Completed", "plain", "skewed, rank × 3"), 14),
        (("Tucker", "Completed", "plain", "skewed, rank × 3"), 10),
        (("Tucker", "Completed", "weighted", "7% known, rank × 1"), 12),
    ],
)
def test_hard_seeds(trial, seed):
    assert faults(Trial(*trial, "float64"), seed) == []


@pytest.mark.parametrize(
    "trial",
    [
        trial
        for trial in TRIALS
        if trial.family in ("large offset", "dependent columns", "very fast decay")
        and trial.variant != "sparse"  # too many nonzeros to emulate
    ],
    ids="/".join,
)
def test_matrix_routes_on_a_gpu(trial):
    assert faults(trial, 0, "cuda") == []


def _one_for_each_route(trials):
    """As the emulator is slow: the first family of each route and variant."""
    return list({trial[:3]: trial for trial in reversed(trials)}.values())


def _is_quick_to_emulate(trial):
    """The others have so many nonzeros that each takes a minute."""
    has_many = trial.route.startswith(("Subset", "Counts")) or trial.variant == "sparse"
    return not (has_many or trial.route in NAMED.get(trial.model, ()) or trial.family in UNEVEN)


IN_FLOAT32 = [
    t for t in TRIALS if t.dtype == "float32" and t not in KNOWN_LIMITS and _is_quick_to_emulate(t)
]


@pytest.mark.parametrize("trial", _one_for_each_route(IN_FLOAT32), ids="/".join)
def test_float32_on_a_gpu(trial):
    assert faults(trial, 1, "cuda") == []


def test_every_route_is_reached():
    routes = {(model, type(route).__name__) for model in ROUTES for route in ROUTES[model]}
    routes |= {(model, name) for model in NAMED for name in NAMED[model]}
    assert routes <= {(trial.model, trial.route) for trial in TRIALS}


def _without_leading(find):
    """A compression that misses the leading direction of every mode."""

    def damaged(data, mode, count, key):
        vectors, energies = find(data, mode, count + 1, key)
        return type(find(data, mode, 1, key))(np.ascontiguousarray(vectors[:, 1:]), energies[1:])

    return damaged


def test_a_damaged_route_fails(monkeypatch):
    trial = Trial("CP", "Compressed", "plain", "noise, order 3", "float64")
    damaged = _without_leading(compressed.leading_directions)
    monkeypatch.setattr(compressed, "leading_directions", damaged)
    assert any(faults(trial, seed) for seed in seeds_of(trial))


@pytest.mark.parametrize("mutant", MUTANTS, ids=lambda mutant: mutant.fault)
def test_a_mutant_still_applies(mutant):
    assert (ROOT / "tensorsketch_gpu" / mutant.path).read_text("utf-8").count(mutant.text) == 1
    assert any("/".join(trial).startswith(mutant.trials) for trial in TRIALS)
