"""Each kind of uncertainty in each of its forms, for the shared random problems."""

import casadi as ca
import numpy as np
from cases import covariance, noise_expressions, random_inputs

import zoro


def ingredients(c):
    """By name, the arguments that each adds to a spec."""
    rng, x, u, p = np.random.default_rng(1), c.ocp.model.x, c.ocp.model.u, c.ocp.model.p
    N, nx = c.N, c.nx
    G, W = noise_expressions(c)

    def covariances(n):
        return np.array([covariance(rng, n) for _ in range(N)])

    def sizes(*shape):
        return rng.uniform(0.002, 0.01, shape)

    def normal(*shape):
        return rng.normal(size=shape)

    entry = ca.horzcat(ca.sin(x) + p[0], 1 + x * u[1])
    y = ca.vertcat(x[0] * x[1] + x[2], ca.sin(x[-1]) * p[0] + x[0])
    flat = 0.01 * normal(3, 1)
    return {
        "no W": {"W": None, "G": None},
        "W(x)": {"W": W, "G": G},
        "stages": {"W": covariances(3), "W_add": sizes(N, 3) / 10, "K": normal(N, c.nu, nx) / 2},
        "riccati": {"K": zoro.Riccati(np.ones(nx), np.full(c.nu, 0.1), barrier=1)},
        "fresh": {"parameters": zoro.UncertainParameters(1, 0.05)},
        "constant": {"parameters": zoro.UncertainParameters(1, 0.05, constant=True)},
        "box": {"disturbance": zoro.Box(sizes(nx))},
        "boxes": {"disturbance": zoro.Box(sizes(N, 2), normal(N, nx, 2))},
        "wide box": {"disturbance": zoro.Box(sizes(50) / 10, normal(nx, 50))},
        "box(x)": {"disturbance": zoro.Box(sizes(2), entry)},
        "ellipsoid": {"disturbance": zoro.Ellipsoid(covariance(rng, 3, 1e-4), normal(nx, 3))},
        "ellipsoids": {"disturbance": zoro.Ellipsoid(covariances(nx) / 10)},
        "wide ellipsoid": {
            "disturbance": zoro.Ellipsoid(covariance(rng, 50, 1e-6), normal(nx, 50))
        },
        "flat ellipsoid": {"disturbance": zoro.Ellipsoid(flat @ flat.T, normal(nx, 3))},
        "ellipsoid(x)": {"disturbance": zoro.Ellipsoid(sizes(2) ** 2, entry)},
        "density": {"W": zoro.Density(10 * covariance(rng, 3))},
        "densities": {"W": zoro.Density(10 * covariances(3), normal(N, nx, 3)), "G": None},
        "density(x)": {"W": zoro.Density(10 * W, G), "G": None},
        "sensor": {"sensor": zoro.Sensor(normal(2, nx), covariance(rng, 2))},
        "sensors": {"sensor": zoro.Sensor(normal(N, 9, nx), covariances(9))},
        "sensor(x)": {"sensor": zoro.Sensor(y, [1e-3, 1e-4])},
        "order 2": {"order": 2},
    }


def spec_with(c, recipe):
    """Random W, G, P0 and K on every bound, and the ingredients that `recipe` joins by " + "."""
    arguments, known = random_inputs(c) | {"tighten": "all"}, ingredients(c)
    for name in recipe.split(" + "):
        arguments |= known[name]
    return zoro.TubeSpec(**arguments)
