"""Pickles open for good. Those in ``pickles_1`` were made by a05deec, and stay as they are."""

import pickle
import pkgutil
from pathlib import Path

import numpy as np
import pytest

import tensorsketch_gpu as tsg
from tests.io.test_version_1 import EXPECTED, content
from tests.oracles import assert_close

FOLDER = Path(__file__).parent / "pickles_1"


@pytest.fixture(params=["stored", "pickled again"])
def opened(request):
    def load(name):
        item = pickle.loads((FOLDER / f"{name}.pickle").read_bytes())
        return item if request.param == "stored" else pickle.loads(pickle.dumps(item))

    return load


def test_tensors_models_and_operators(opened):
    items = opened("saved")
    assert set(items) == set(EXPECTED)
    for name, item in items.items():
        assert_close(content(item), EXPECTED[name])
    assert (items["cp"].labels[0][0], items["cp"].mode_names[1]) == ("Zoë", "year")
    assert items["cp"].report.measured_after == (1, 2)


def test_other_results(opened):
    items = opened("results")
    (sweep, fits), (sample, rows) = items["sweep"], items["sample"]
    assert np.array_equal(sweep.fits, fits)
    assert sweep.models[2].report.fit == fits[1, 0]
    assert np.array_equal(sample.rows, rows)
    assert np.array_equal(items["transpose"][0].to_dense(), items["transpose"][1])
    assert_close(items["interrupted"][0].model.to_dense(), items["interrupted"][1])


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
def test_a_fitted_pipeline(opened):
    pipeline, samples, predictions = opened("pipeline")
    assert_close(pipeline.predict(samples), predictions)


@pytest.mark.xdist_group("torch")
def test_torch_models_and_layers(opened):
    import torch

    items = opened("torch")
    model, dense = items["model"]
    assert isinstance(model.weights, torch.Tensor)
    assert_close(model.to_dense().numpy(), dense)
    for layer, given, expected in items["layers"]:
        assert_close(layer(torch.tensor(given)).detach().numpy(), expected, "float32")


def test_every_public_function_and_class(opened):
    for name, item in opened("names").items():
        assert item is pkgutil.resolve_name(tsg.__name__ + name)
