"""Recognise a model of any kind."""

from typing import Any

from .cp import as_cp
from .model import Model
from .ring import as_ring
from .tucker import as_tucker


def as_model(value: Any, name: str) -> Model:
    """A model of ours, of TensorLy's or pyttb's, or the parts that one unpacks to."""
    if isinstance(value, Model):
        return value
    if hasattr(value, "core"):
        return as_tucker(value, name)
    parts = list(value) if hasattr(value, "__len__") and not hasattr(value, "weights") else []
    orders = [getattr(part, "ndim", 1) for part in parts]
    if set(orders) == {3}:
        return as_ring(parts, name)
    return as_tucker(value, name) if orders and orders[0] > 1 else as_cp(value, name)
