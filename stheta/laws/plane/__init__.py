"""Stationary laws of two states, by spectral collocation."""
