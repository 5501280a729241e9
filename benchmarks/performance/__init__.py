"""The table of docs/performance.md: `python -m benchmarks.performance [CASE...]`."""
