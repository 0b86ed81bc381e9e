"""A run's results: one JSON file for each case, written as soon as the case is done.

pytest-benchmark writes only when a run ends. With these a killed run can be resumed, and
yet the two sides of every ratio were measured together.
"""

import json
from pathlib import Path
from typing import Any

Record = dict[str, Any]


def path_of(folder: Path, name: str) -> Path:
    return folder / f"{name}.case.json"


def save(folder: Path, name: str, record: Record) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    unfinished = folder / "unfinished"
    unfinished.write_text(json.dumps(record, indent=1, default=float))
    unfinished.replace(path_of(folder, name))


def read(folder: Path) -> dict[str, Record]:
    paths = sorted(folder.glob("*.case.json"))
    return {path.name.removesuffix(".case.json"): json.loads(path.read_text()) for path in paths}


def clear(folder: Path) -> None:
    for path in folder.glob("*.case.json"):
        path.unlink()
