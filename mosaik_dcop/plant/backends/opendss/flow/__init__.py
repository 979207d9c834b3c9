"""The unbalanced power flow, in the engine."""
