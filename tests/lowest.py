"""Print each lower bound of pyproject.toml as an exact pin, for `make lowest`."""

import re
import tomllib
from pathlib import Path

# These extras only gather the others, or tools whose versions are free.
_WITHOUT_BOUNDS = ("all", "test", "dev")

project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())["project"]
requirements = list(project["dependencies"])
for extra, its_requirements in project["optional-dependencies"].items():
    if extra not in _WITHOUT_BOUNDS:
        requirements += its_requirements
for requirement in requirements:
    if not (bound := re.match(r"([\w.-]+)(?:\[.*])?>=([\w.]+)", requirement)):
        raise SystemExit(f"{requirement} has no lower bound.")
    print(f"{bound[1]}=={bound[2]}")
