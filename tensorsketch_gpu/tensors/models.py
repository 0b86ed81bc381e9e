"""Recognise a model of any kind."""

from typing import Any

from .cp import as_cp
from .model import Model
from .ring import as_ring


def as_model(value: Any, name: str) -> Model:
    """A model of ours, of TensorLy's or pyttb's, or the parts that one unpacks to."""
    if isinstance(value, Model):
        return value
    parts = (
        list(value) if hasattr(value, "__len__") and not hasattr(value, "factor_matrices") else []
    )
    if parts and all(getattr(part, "ndim", None) == 3 for part in parts):
        return as_ring(parts, name)
    return as_cp(value, name)
