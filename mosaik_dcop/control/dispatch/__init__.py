"""The dispatch method in the control loop."""
