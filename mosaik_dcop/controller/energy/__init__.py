"""The plan of fuel and charge in the control loop: from an outlook to the market, and back."""
