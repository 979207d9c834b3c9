"""The restoration solver."""
