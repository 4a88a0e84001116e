"""Each figure is a function from results to a drawing, or to None where it does not apply."""
