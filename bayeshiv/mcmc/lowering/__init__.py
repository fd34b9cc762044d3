"""Write a PyTensor graph as one LLVM function.

PyTensor's numba backend compiles a function for each operation, and optimises it again inside each caller, so a model
takes tens of seconds. Here the common operations are written straight out as loops. Any other is left to that backend.
"""
