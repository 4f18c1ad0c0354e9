"""What calibration saves in target runs, and whether its intervals hold: `python -m benchmarks.calibration`."""
