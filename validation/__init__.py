"""Calibration of all five models. `make validation` runs it and writes docs/validation.md."""
