"""Where a config comes from: a TOML file, a packaged preset, or a mapping."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

from implicitda.models.errors import InputError, unknown
from implicitda.pipeline.config.text import read_toml

Source = str | PathLike[str] | Mapping[str, Any]

_PRESETS = Path(__file__).parents[1] / "presets"


@dataclass(frozen=True)
class Config:
    """`folder` is where the files that it names are looked for. `data` may go with it."""

    name: str
    values: Mapping[str, Any]
    folder: Path
    data: Sequence[Path] = ()


def presets() -> dict[str, Path]:
    return {path.stem: path for path in sorted(_PRESETS.glob("*.toml"))}


def preset_file(name: str) -> Path:
    if name not in presets():
        raise InputError(f"no file {name!r}, and {unknown('preset', name, presets())}")
    return presets()[name]


def read_config(source: Source) -> Config:
    if isinstance(source, Mapping):
        return Config("study", source, Path.cwd())
    path = Path(source).expanduser()
    if path.is_file() or path.suffix:
        return Config(str(source), read_toml(path), path.absolute().parent)
    return Config(str(source), read_toml(preset_file(str(source))), Path.cwd())
