"""Warns of a field that acados does not know, since it takes any attribute without a word."""

import difflib
import sys
import warnings
from pathlib import Path
from typing import Any

from .release import Release

# Today's name of a solver option, and the former one.
RENAMED = {
    "globalization_alpha_min": "alpha_min",
    "globalization_alpha_reduction": "alpha_reduction",
    "globalization_eps_sufficient_descent": "eps_sufficient_descent",
    "globalization_fixed_step_length": "nlp_solver_step_length",
    "globalization_full_step_dual": "full_step_dual",
    "globalization_line_search_use_sufficient_descent": "line_search_use_sufficient_descent",
}
_warned: set[tuple[str, str]] = set()


def warn_unknown(release: Release, group: str, name: str, *, once: bool = False) -> None:
    """Say that acados ignores a field. The warning points to the caller of the caller."""
    if once and (group, name) in _warned:
        return
    _warned.add((group, name))
    former = {old: new for new, old in RENAMED.items()}
    homes = [other for other in release.classes if name in release.known_fields(other)]
    near = difflib.get_close_matches(name, sorted(release.known_fields(group)), n=1)
    if name in former and group == "solver_options":
        hint = f" It is now called {former[name]}."
    elif homes:
        hint = f" Did you mean {homes[0]}.{name}?"
    else:
        hint = f" Did you mean {near[0]}?" if near else ""
    warnings.warn(f"acados has no field {group}.{name}, and ignores it.{hint}", stacklevel=3)


def watch_fields(release: Release, group: str, package: Path) -> None:
    known = release.known_fields(group)

    def set_field(part: Any, name: str, value: Any) -> None:
        if name not in known and not name.startswith("_"):
            if Path(sys._getframe(1).f_code.co_filename).resolve().is_relative_to(package):
                _warned.add((group, name))  # acados's own code adds it
            else:
                warn_unknown(release, group, name)
        release.assign(group, part, name, value)

    release.classes[group].__setattr__ = set_field  # type: ignore[assignment]
