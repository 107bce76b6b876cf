"""Expressions that outlive their process. CasADi knows a symbol only by its address, so a stored
expression comes back with marked symbols, which stand for the model's of the same names."""

from typing import Any

_MARK = "stored:"


def to_text(expression: Any) -> str:
    import casadi as ca

    return str(ca.Function("stored", ca.symvar(expression), [expression]).serialize())


def from_text(text: str) -> Any:
    import casadi as ca

    function = ca.Function.deserialize(text)
    scalar = function.is_a("SXFunction")
    kind, symbols = (ca.SX, function.sx_in()) if scalar else (ca.MX, function.mx_in())
    marked = [kind.sym(_MARK + s.name().removeprefix(_MARK), s.sparsity()) for s in symbols]
    return kind(function.call(marked, True, False)[0])


def in_terms_of(expression: Any, variables: Any) -> Any:
    """With the symbols of `variables` in place of those that were stored."""
    import casadi as ca

    stored = [s for s in ca.symvar(expression) if s.name().startswith(_MARK)]
    if not stored or not isinstance(expression, type(variables)):
        return expression
    own, found = ca.symvar(variables), []
    for symbol in stored:
        name = symbol.name().removeprefix(_MARK)
        twins = [s for s in own if s.name() == name and s.shape == symbol.shape]
        if len(twins) != 1:
            raise ValueError(
                f"The residual comes from a pickle, and its inputs have the symbol {name!r}. The "
                f"model's x, u and p have {len(twins)} of that name and size. Give it the inputs "
                "again, with residual.replace(inputs=...)."
            )
        found += twins
    return ca.substitute([expression], stored, found)[0]
