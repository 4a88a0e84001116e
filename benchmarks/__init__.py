"""Measurements of speed, memory and coverage. Each module runs with `python -m`."""

import os

from stheta.pipeline.environment import ENVIRONMENT

os.environ.update(ENVIRONMENT)  # before any benchmark imports NumPy
