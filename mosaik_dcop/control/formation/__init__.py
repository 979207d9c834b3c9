"""The formation method in the control loop."""
