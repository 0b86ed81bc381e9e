"""Importing a module here registers its cases."""

from . import (  # noqa: F401
    cluster,
    cp,
    defaults,
    files,
    higher_order,
    interpolative,
    leverage,
    recovery,
    sketches,
    tucker,
)
