"""What a command prints on standard output."""

import json
import math
from dataclasses import dataclass
from typing import Any

from ..storage.header import to_json


@dataclass(frozen=True)
class Answer:
    """`data` is printed with `--json`, and `text` without. Only the first rank's is used."""

    data: dict[str, Any]
    text: str
    status: int = 0

    def show(self, as_json: bool) -> None:
        print(
            json.dumps(_finite(json.loads(to_json(self.data)))) if as_json else self.text,
            flush=True,
        )


def fields(source: object, names: str) -> dict[str, Any]:
    """The attributes that `names` lists, with spaces between them."""
    return {name: getattr(source, name) for name in names.split()}


def _finite(value: Any) -> Any:
    """JSON has no NaN and no infinity."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
