"""Stationary laws of one state, without sampling: the equation's, and a scheme's."""
