"""Figures. A function here that is marked `@figure` is drawn wherever it returns a drawing."""
