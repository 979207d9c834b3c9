"""Write docs/attributes.md: `python -m mosaik_dcop.simulators.attribute_page > FILE`."""

from collections.abc import Iterator

from mosaik_dcop.simulators.attributes import MODELS, Model

_HEAD = """\
# Models and attributes of the grid simulator

<!-- Generated: python -m mosaik_dcop.simulators.attribute_page > docs/attributes.md -->

An entity's id is `MODEL-INDEX`, with pandapower's index. Attributes marked • exist in
mosaik-pandapower-2 too, and have its values. An input holds until the next arrives, and numbers
from several senders are summed. [Your own mosaik world](mosaik.md) shows the wiring.
"""


def attribute_page() -> str:
    return "\n".join([_HEAD, *(line for model in MODELS.values() for line in _section(model))])


def _section(model: Model) -> Iterator[str]:
    yield f"## {model.name}\n\n{model.about}.\n"
    yield "| Attribute | Direction | Meaning |\n| --- | --- | --- |"
    for each in model.attributes:
        direction = ", ".join(["in"] * bool(each.parse) + ["out"] * bool(each.read))
        yield f"| `{each.name}`{'' if each.added else ' •'} | {direction} | {each.about} |"
    yield ""


if __name__ == "__main__":
    print(attribute_page(), end="")
