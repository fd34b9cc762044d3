"""The compiled kernels of the staged model."""
