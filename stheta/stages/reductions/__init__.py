"""One module for each analysis. Its `reduce(study, source)` returns tables, as lists of rows."""
