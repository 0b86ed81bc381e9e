"""Pair the components of two CP models."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from ..backends import Array, resolve
from ..backends.algebra import gram, hadamard, reciprocal
from ..intake import checks
from ..intake.alignment import permuted
from ..intake.arrays import common_origin, computing
from ..intake.labels import labelling_of
from ..objectives.prior import Prior
from .cp import CPForm, CPTensor
from .model import aligned_model, form_of, objective_of, origin_of


class Pairing(NamedTuple):
    own: Array  # components of the first model
    others: Array  # and their partners
    scores: Array
    cosines: Array  # of each pair, with a row for each mode that was compared


def _listed(modes: Iterable[int | str]) -> list[int | str]:
    return [modes] if isinstance(modes, int | str) else list(modes)


def _numbers(model: CPTensor, modes: Sequence[int | str]) -> set[int]:
    order = len(model.shape)
    return {checks.mode_number("skip_modes", mode, order, model.mode_names) for mode in modes}


def _without_modes(model: CPTensor, skipped: Sequence[int | str]) -> CPTensor:
    """The norms of their columns go to the weights."""
    order, labelling = len(model.shape), labelling_of(model)
    gone = _numbers(model, skipped)
    if not (kept := [mode for mode in range(order) if mode not in gone]):
        raise ValueError("skip_modes leaves no mode to compare")
    weights, *factors = form_of(model, resolve("numpy")).arrays
    weights = hadamard([weights, *(np.linalg.norm(factors[mode], axis=0) for mode in gone)])
    return CPTensor(weights, [factors[mode] for mode in kept], labels=permuted(labelling, kept))


def _on_shared_labels(first: CPTensor, second: CPTensor) -> list[CPTensor]:
    """There and back, which leaves each only the labels that the other has too."""
    own = labelling_of(first), first.shape
    there = aligned_model(first, labelling_of(second), second.shape)
    models = [aligned_model(there, *own), aligned_model(second, *own)]
    if models[0].shape != models[1].shape:
        raise ValueError(f"the models differ in shape: {models[0].shape} and {models[1].shape}")
    return models


def paired(
    first: CPTensor,
    second: CPTensor,
    skip_modes: Iterable[int | str],
    by_weights: bool,
    backend: str | None = None,
) -> Pairing:
    """So that the total of the scores is largest."""
    if skipped := _listed(skip_modes):
        first, second = (_without_modes(model, skipped) for model in (first, second))
    models = _on_shared_labels(first, second)
    with computing(backend, common_origin([origin_of(model) for model in models])) as ops:
        a, b = (form_of(model, ops, np.float64) for model in models)
        inner = np.array([ops.to_host(x.T @ y) for x, y in zip(a.factors, b.factors)])
        squares = ([ops.to_host(ops.xp.diag(gram(ops, f))) for f in m.factors] for m in (a, b))
        own, other = map(np.sqrt, squares)
        norms = (
            abs(ops.to_host(a.weights)) * own.prod(0),
            abs(ops.to_host(b.weights)) * other.prod(0),
        )
    cosines = inner * reciprocal(resolve("numpy"), own[:, :, None] * other[:, None])
    # Two components of zeros are alike.
    scores = np.maximum(abs(cosines.prod(axis=0)), np.outer(~own.all(axis=0), ~other.all(axis=0)))
    if by_weights:
        smaller, larger = np.minimum.outer(*norms), np.maximum.outer(*norms)
        scores *= np.divide(smaller, larger, out=np.ones_like(scores), where=larger > 0)
    rows, columns = scipy.optimize.linear_sum_assignment(scores, maximize=True)
    return Pairing(rows, columns, scores[rows, columns], cosines[:, rows, columns])


def _turned(prior: Prior, order: Array, signs: Array) -> Prior:
    both = np.outer(signs, signs)
    matrices = (m if m is None else (m * both)[order][:, order] for m in prior[1:3])
    return Prior((prior.centre * signs)[order], next(matrices), next(matrices), prior.pseudocount)


def aligned(model: CPTensor, other: CPTensor, skip_modes: Iterable[int | str]) -> CPTensor:
    skipped, objective = _listed(skip_modes), objective_of(model)
    pairing = paired(model, other, skipped, by_weights=False)
    compared = sorted(set(range(len(model.shape))) - _numbers(model, skipped))
    cosines = np.zeros((len(model.shape), model.rank))
    cosines[np.ix_(np.array(compared), pairing.own)] = pairing.cosines
    cosines[objective.nonnegative] = np.inf  # which are never turned
    signs = np.where(cosines < 0, -1.0, 1.0)
    signs[abs(cosines).argmin(axis=0), np.arange(model.rank)] *= signs.prod(axis=0)
    unpaired = np.setdiff1d(np.arange(model.rank), pairing.own)
    order = np.concatenate([pairing.own[np.argsort(pairing.others)], unpaired])
    weights, *factors = form_of(model, resolve("numpy")).arrays
    factors = [(f * own.astype(f.dtype)).take(order, axis=1) for f, own in zip(factors, signs)]
    priors = [prior and _turned(prior, order, own) for prior, own in zip(objective.priors, signs)]
    report = model.report
    if report and report.kept_terms:
        report = dataclasses.replace(report, kept_terms=tuple(report.kept_terms[n] for n in order))
    form, objective = CPForm([weights[order], *factors]), objective._replace(priors=priors)
    return model._from_form(form, origin_of(model), labelling_of(model), report, objective)
