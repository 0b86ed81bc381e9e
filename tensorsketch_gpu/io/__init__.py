"""Read and write tensors and models."""

from .load import load
from .save import save

__all__ = ["load", "save"]

# As the package's other functions, so that they are pickled by their public names.
load.__module__ = save.__module__ = "tensorsketch_gpu"
