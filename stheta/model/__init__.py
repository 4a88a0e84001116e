"""From formulas to an SDE: parsing, exact derivatives, Stratonovich conversion."""
