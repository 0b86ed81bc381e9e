"""Names that the examples in docstrings take for granted."""

import numpy as np
import pytest

import tensorsketch_gpu as tsg


@pytest.fixture(autouse=True)
def _example_names(request, doctest_namespace):
    if isinstance(request.node, pytest.DoctestItem):
        doctest_namespace.update(np=np, tsg=tsg, folder=request.getfixturevalue("tmp_path"))
