"""Read and write tensors and models."""

from .load import load
from .save import save

__all__ = ["load", "save"]
