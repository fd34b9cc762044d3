"""The nowcast's kernels."""
