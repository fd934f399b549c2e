"""The phases of a study, their files and their workers. Dask lives here."""
