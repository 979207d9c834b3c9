"""The formation solver."""
