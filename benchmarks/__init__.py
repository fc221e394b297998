"""Measurements beside peers. `python -m benchmarks [NAME ...]` rewrites docs/performance.md."""
