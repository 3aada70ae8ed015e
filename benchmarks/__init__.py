"""Measurements of forward-pp. Run `python -m benchmarks --help` in the checkout."""
