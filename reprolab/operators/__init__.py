"""Bases, networks and their training. torch and Lightning live here."""
