"""Values as JSON."""

import dataclasses
import json
import math
from collections.abc import Mapping
from typing import Any

import click


def plain(value: Any) -> Any:
    """A value in JSON's types. JSON has no infinity, so that is the text "Infinity", which `float` reads."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else json.dumps(value)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        value = value.to_dict() if hasattr(value, "to_dict") else dataclasses.asdict(value)
    if isinstance(value, Mapping):
        return {str(key): plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    return value


def echo_json(value: Any) -> None:
    click.echo(json.dumps(plain(value), indent=2, allow_nan=False))
