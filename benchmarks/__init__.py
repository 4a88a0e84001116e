"""Measurements of speed, memory and coverage. Each module runs with `python -m`."""
