"""The partitioning method in the control loop."""
