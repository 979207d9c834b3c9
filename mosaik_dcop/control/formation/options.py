"""The scenario keys under `controller.formation`."""

from mosaik_dcop.files.validation import Section


class Options(Section):
    pass
