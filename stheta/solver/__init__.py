"""Brownian paths and a scheme's step, compiled: arrays in, arrays out."""
