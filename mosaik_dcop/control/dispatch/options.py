"""The scenario keys under `controller.dispatch`."""

from mosaik_dcop.files.validation import Section


class Options(Section):
    pass
