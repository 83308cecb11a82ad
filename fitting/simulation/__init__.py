"""Simulated scans with known parameters."""
