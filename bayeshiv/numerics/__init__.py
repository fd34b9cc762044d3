"""Array arithmetic that runs alike on NumPy and PyTensor."""

from .namespace import NUMPY, Array, Namespace

__all__ = ["NUMPY", "Array", "Namespace"]
