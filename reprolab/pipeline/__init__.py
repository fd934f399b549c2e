"""The phases that compute a study, and their workers. Dask lives here."""
