"""Brownian paths and the theta step, compiled: arrays in, arrays out."""
