"""Stationary laws of one or two states, without sampling: the equation's, and a scheme's."""
