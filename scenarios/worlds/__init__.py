"""Example mosaik scripts that join published simulators to our grid."""
