"""The command line. Commands import what they need when they run, so that it starts fast."""

from mosaik_dcop.cli.app import main

__all__ = ["main"]
