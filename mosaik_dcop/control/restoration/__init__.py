"""The restoration method in the control loop."""
