"""The islanding solver."""
