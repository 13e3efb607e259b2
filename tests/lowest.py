"""Prints each lower bound of pyproject.toml as an exact pin, for `make lowest`."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())["project"]
extras = {
    name: wanted for name, wanted in project["optional-dependencies"].items() if name not in ("all", "test", "dev")
}
for requirement in (*project["dependencies"], *(each for wanted in extras.values() for each in wanted)):
    if not (bound := re.match(r"([\w.-]+)(?:\[.*])?>=([\w.]+)", requirement)):
        raise SystemExit(f"{requirement} has no lower bound.")
    print(f"{bound[1]}=={bound[2]}")
