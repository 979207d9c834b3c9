"""The dispatch solver."""
