"""The table join, and R-DEEDS on the paper's cases."""
