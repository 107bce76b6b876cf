"""Two controllers whose names differ by case, and are that of acados's own example program."""

from small import cart, pendulum, swinging

import zoro

SPEC = swinging(K=[[2.0, 2.0]])
OTHER_SPEC = swinging(W=zoro.Density([1e-5, 1e-3]), disturbance=zoro.Box([1e-4, 1e-3]))


def main_ocp():
    ocp = cart()
    ocp.model.name = "main"
    return ocp


def other_ocp():
    """Its model has the other's name, which must not make them share their functions."""
    ocp = pendulum()
    ocp.name, ocp.model.name = "Main", "main"
    return ocp
