"""Transport, bounds on W_p, stationary laws and fits. Nothing here knows a file."""
