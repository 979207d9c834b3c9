"""Scenarios, their runs and their results on disk."""
