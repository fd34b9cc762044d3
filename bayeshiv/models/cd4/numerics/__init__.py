"""The kernel of the CD4 back-calculation, and its PyTensor form."""
