"""Turn an OpenDSS master file into a flat list of commands that are safe to run.

A feeder file is a script, and the engine would let it write files and load libraries. So we read it
ourselves, and write each command that is on our list again in one fixed form that names no file.
"""

from mosaik_dcop.plant.backends.opendss.script.reading import (
    FeederScript,
    read_script,
    stored_script,
)

__all__ = ["FeederScript", "read_script", "stored_script"]
