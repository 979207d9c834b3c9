"""From an observation to a plan, and from violations to a better plan."""
