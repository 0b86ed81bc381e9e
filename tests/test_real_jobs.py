"""The small real jobs of `bench/` meet their targets for accuracy. Their times are not judged."""

import dataclasses
import functools

import pytest

from bench.cases import real_components as components
from bench.cases import real_predictions as predictions
from bench.verdicts import verdict

SMALL = [
    components.EEG,
    components.SugarSpectra,
    predictions.Concentrations,
    predictions.NewSugar,
    predictions.NewInfants,
    predictions.HiddenRatingsOfTraders,
    predictions.NewTraders,
]
# By the job, and the contenders of the target.
MISSED = {}


@functools.cache
def loaded(job):
    return job("quick")


@functools.cache
def figures_of(job, name):
    (contender,) = (contender for contender in job.contenders() if contender.name == name)
    case = loaded(job)
    return case.metrics(contender.prepare(case, case.X)())


def _judged_targets():
    for job in SMALL:
        for target in (target for target in job.targets if target.metric != "seconds"):
            name = "/".join(filter(None, [job.__name__, target.top, target.bottom]))
            marks = [pytest.mark.xdist_group(job.__name__)]
            if name in MISSED:
                reason = MISSED[name]
                marks.append(pytest.mark.xfail(strict=True, raises=AssertionError, reason=reason))
            yield pytest.param(job, target, id=name, marks=marks)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("job", "target"), list(_judged_targets()))
def test_a_real_job_meets_its_target(job, target):
    figures = {name: figures_of(job, name) for name in (target.top, target.bottom) if name}
    assert verdict(figures, dataclasses.asdict(target)).is_met, figures
