"""Provenance, tracked runs and verification. MLflow lives here."""
