"""List the routes of `auto`, and make it take one that it would keep for other input."""

import contextlib
from unittest import mock

from tensorsketch_gpu.decompositions.matrix import lstsq_routes, svd_routes
from tensorsketch_gpu.solvers import compression, subset

ROUTES = {"SVD": svd_routes.ROUTES, "least squares": lstsq_routes.ROUTES}


def route_class(model, name):
    return next(type(route) for route in ROUTES[model] if type(route).__name__ == name)


@contextlib.contextmanager
def forced(model, name):
    """The route costs less than any other. Yields a mock that is called if it is followed."""
    if model not in ROUTES:
        with (
            mock.patch.object(compression, "_pays", return_value=name == "Compressed"),
            mock.patch.object(subset, "LEAST_NONZEROS", 2**13 if name == "OnSubset" else 2**30),
        ):
            yield mock.Mock(called=True)
        return
    kind = route_class(model, name)
    with (
        mock.patch.object(kind, "cost", return_value=-1),
        mock.patch.object(kind, "follow", autospec=True, side_effect=kind.follow) as follow,
    ):
        yield follow
