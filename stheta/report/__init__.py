"""Figures, tables and pages. They draw what was reduced and compute nothing."""
