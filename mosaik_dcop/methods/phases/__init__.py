"""The phase auction, which fits any switching method's plan to the phases of a feeder."""
