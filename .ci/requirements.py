"""Print the run-time dependencies of pyproject.toml, with those of the extras named.

With ``--oldest``, print those of every extra, each pinned to its lower bound.
"""

import sys
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = project["optional-dependencies"]
oldest = sys.argv[1:] == ["--oldest"]
names = extras if oldest else sys.argv[1:]
for group in (project["dependencies"], *(extras[name] for name in names)):
    for requirement in group:
        name, bound = requirement.split(">=")
        print(f"{name}=={bound}" if oldest else requirement)
