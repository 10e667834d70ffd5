"""The stages that one group of planes goes down: prepare, calibrate, solve, finish and diagnose."""
