"""Yearly indices, from each failure in turn."""
