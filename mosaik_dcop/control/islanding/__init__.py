"""The islanding method in the control loop."""
