"""What a compiled circuit holds, as plain data."""
