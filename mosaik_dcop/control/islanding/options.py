"""The scenario keys under `controller.islanding`."""

from mosaik_dcop.files.validation import Section


class Options(Section):
    pass
