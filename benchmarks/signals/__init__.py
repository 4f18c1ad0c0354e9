"""Searching over signals: `python -m benchmarks.signals`."""
