"""Stationary means to a requested accuracy, with every setting found by trial."""
