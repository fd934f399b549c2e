"""Tracked runs and stored models. MLflow lives here."""
