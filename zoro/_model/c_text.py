"""Values as C source."""

from typing import Any


def c_array(kind: str, name: str, values: list[Any]) -> str:
    return f"static const {kind} {name}[] = {{{', '.join(map(str, values or [0]))}}};\n"


def c_number(value: float) -> str:
    """Exact. What is not finite needs math.h."""
    return repr(float(value)).replace("inf", "INFINITY").replace("nan", "NAN")
