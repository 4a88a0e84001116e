"""The assumptions of the theory, its explicit bounds, and the verdicts."""
