"""Tensors and matrices that are spread over a Dask cluster (extra ``dask``).

Importing this teaches the other layers to take Dask arrays. Dask itself is imported only once
somebody passes one.
"""

from ..data import matrix_source, source
from .matrices import matrix_source_of
from .partitioned import PartitionedTensor
from .tensors import tensor_source_of

__all__ = ["PartitionedTensor"]

source.ADAPTERS.append(tensor_source_of)
matrix_source.ADAPTERS.append(matrix_source_of)
