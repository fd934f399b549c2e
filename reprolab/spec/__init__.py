"""Specs: their models, loading, expressions and sweeps. Nothing heavy is imported here."""
