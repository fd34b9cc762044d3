"""Speed and memory beside Stan, msm and surveillance. `python -m benchmarks` writes docs/performance.md."""
