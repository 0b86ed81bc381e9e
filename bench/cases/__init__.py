"""Importing a module here registers its cases."""

from . import (  # noqa: F401
    cluster,
    cp,
    curves,
    defaults,
    files,
    functions,
    higher_order,
    interpolative,
    large,
    leverage,
    matrices,
    missing,
    real_components,
    real_high_ranks,
    real_predictions,
    recovery,
    rounding,
    sketches,
    streams,
    tucker,
)
