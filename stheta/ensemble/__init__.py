"""Ensembles of paths: their settings, Dask chunks and stores."""
