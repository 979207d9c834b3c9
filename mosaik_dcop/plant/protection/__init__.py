"""What faults do to the grid before any controller acts."""
