"""`python -m benchmarks` measures the figures of docs/speed.md."""
