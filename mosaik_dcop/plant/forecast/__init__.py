"""What the agents believe of the time ahead."""
