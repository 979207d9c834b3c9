import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_every_package_goes_into_the_wheel():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    found = {
        ".".join(("mosaik_dcop", *path.parent.relative_to(ROOT).parts[top == "mosaik_dcop" :]))
        for top in ("mosaik_dcop", "simulators", "scenarios")
        for path in (ROOT / top).rglob("*.py")
    }
    assert found == set(listed)
