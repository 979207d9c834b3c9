"""The scenario keys under `controller.partitioning`."""

from mosaik_dcop.files.validation import Section


class Options(Section):
    pass
