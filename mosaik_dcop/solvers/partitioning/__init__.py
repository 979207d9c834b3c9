"""The partitioning solver."""
