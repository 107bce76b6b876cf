"""What an experiment returns: tables, and the figures that it drew."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any


@dataclass
class Table:
    """`columns` maps each key of a row to its heading and its format."""

    key: str
    title: str
    columns: dict[str, tuple[str, str]]
    note: str = ""
    rows: list[dict[str, Any]] = field(default_factory=list)

    def add(self, *values: Any) -> None:
        plain = (value.item() if hasattr(value, "item") else value for value in values)
        finite = (None if isinstance(v, float) and not math.isfinite(v) else v for v in plain)
        self.rows.append(dict(zip(self.columns, finite, strict=True)))


@dataclass
class Report:
    tables: list[Table] = field(default_factory=list)
    figures: list[Path] = field(default_factory=list)
