"""From stores to tables. A module here that defines `ANALYSIS` is run."""
