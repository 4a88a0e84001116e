"""Holds the tables against the theory. A module here that defines `CLAIM` is judged."""
