"""Tensor ring and tensor train decomposition."""

from .driver import METHODS, tensor_ring_als, tensor_train_als

__all__ = ["METHODS", "tensor_ring_als", "tensor_train_als"]
