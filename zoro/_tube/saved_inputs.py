"""Reads a tube's inputs as the calls that would set them, so that they can be put back."""

import contextlib
from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np

from .._native import BOX, CONTINUOUS, FROM_MODEL, MATRIX, STAGEWISE, Input
from .._spec import Mode, Setting
from .link import TubeLink

# The name of a method of the link, and its arguments.
Call: TypeAlias = tuple[Any, ...]
_ONCE = (Input.P0, Input.weight_e, Input.gamma, Input.tau, Input.extra_backoff)


def stages_of(link: TubeLink, which: Input) -> range:
    """Those at which an input can have a value of its own."""
    return range(1 if which in _ONCE else link.plan.N + (which == Input.Sigma))


def _setting(link: TubeLink, which: Input) -> Call:
    form = CONTINUOUS if which == Input.W and link.continuous() else MATRIX
    if link.from_model(which):
        return "set", which, np.zeros(0), form | FROM_MODEL
    values = [link.input(which, k) for k in stages_of(link, which)]
    if all(np.array_equal(value, values[0]) for value in values):
        return "set", which, values[0], form
    return "set", which, np.concatenate([value.ravel() for value in values]), form | STAGEWISE


def _gains(link: TubeLink) -> list[Call]:
    if link.riccati is None:
        return [_setting(link, Input.K)]
    barrier, tau = link.riccati
    calls = [_setting(link, Input.weight), _setting(link, Input.weight_e)]
    if tau < 0:  # each row has its own
        return [*calls, ("use_riccati", barrier, 0.0), _setting(link, Input.tau)]
    return [*calls, ("use_riccati", barrier, tau)]


def _disturbance(link: TubeLink) -> list[Call]:
    """A tube cannot lose a disturbance, so none is one of size zero."""
    if not (kind := link.disturbance_kind()):
        return _no_disturbance(link)
    mode = "use_disturbance", kind, link.input(Input.disturbance, 0).shape[1]
    return [mode, _setting(link, Input.disturbance_G), _setting(link, Input.disturbance)]


def _no_disturbance(link: TubeLink) -> list[Call]:
    G = np.zeros(sum(d.nx for d in link.plan.dims[1:]))
    return [
        ("use_disturbance", BOX, 1),
        ("set", Input.disturbance_G, G, STAGEWISE),
        ("set", Input.disturbance, np.zeros(1), MATRIX),
    ]


def _no_extra(link: TubeLink) -> list[Call]:
    return [("set", Input.extra_backoff, np.zeros((2, len(link.plan.rows.rows))), MATRIX)]


def _estimate(link: TubeLink) -> Call:
    return "use_estimate", link.estimate(), link.estimate_outlasts()


def _same(calls: list[Call], others: list[Call]) -> bool:
    if [call[0] for call in calls] != [call[0] for call in others]:
        return False
    return all(all(map(np.array_equal, *pair)) for pair in zip(calls, others, strict=True))


def _change(link: TubeLink, calls: list[Call]) -> None:
    with link.changing():
        for name, *arguments in calls:
            link.require(getattr(link, name)(*arguments))
    # Bounds that cross now are for the next update to report. They are written all the same.
    link.open()
    link.close(not link.tighten())


class SavedInputs:
    """All inputs of a tube, as they are now. Use it with the solver's entry locked."""

    def __init__(self, link: TubeLink) -> None:
        self._link = link
        self._groups = self._read()

    def _read(self) -> list[list[Call]]:
        """The calls of one group belong together."""
        link = self._link
        plain = [Input.W, Input.W_add, Input.G, Input.Sigma, Input.gamma, Input.extra_backoff]
        plain += [Input.sensor, Input.V] if link.plan.outputs else []
        own = "set_row_backoffs", link.input(Input.backoff, 0)
        groups = [*([_setting(link, i)] for i in plain), _gains(link), _disturbance(link), [own]]
        if points := link.process_points():
            groups.append([("set_process_points", *points)])
        return [*groups, [_setting(link, Input.P0), _estimate(link)]]

    def restore(self) -> None:
        """Sets those again that have changed."""
        pairs = zip(self._groups, self._read(), strict=True)
        if calls := [call for saved, now in pairs if not _same(saved, now) for call in saved]:
            _change(self._link, calls)

    def settings(self) -> list[Setting | Mode]:
        """For a new tube of the same plan. They leave out backoffs, estimate and learned points."""
        link = self._link
        unused = [_no_extra(link), [] if link.disturbance_kind() else _no_disturbance(link)]
        groups = (group for group in self._groups if not any(_same(group, u) for u in unused))
        calls = (call for group in groups for call in group)
        return [
            Setting(c[1], c[2].ravel(), c[3]) if c[0] == "set" else Mode(c[0], c[1:])
            for c in calls
            if c[0] in ("set", "use_riccati", "use_disturbance")
        ]


@contextlib.contextmanager
def without_fixed_backoffs(link: TubeLink) -> Iterator[None]:
    """Those that gamma does not scale: the user's own, extra_backoff, and the worst cases."""
    own, disturbed = link.input(Input.backoff, 0), link.disturbance_kind()
    saved, none = (_disturbance(link), _no_disturbance(link)) if disturbed else ([], [])
    if link.input(Input.extra_backoff, 0).any():
        saved, none = [*saved, _setting(link, Input.extra_backoff)], [*none, *_no_extra(link)]
    try:
        _change(link, [("set_row_backoffs", 0 * own), ("skip_corners", True), *none])
        yield
    finally:
        _change(link, [("set_row_backoffs", own), ("skip_corners", False), *saved])
