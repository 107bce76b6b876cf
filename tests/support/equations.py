"""The tube's equations in plain NumPy, independent of zoro."""

import numpy as np


def stagewise(value, N):
    return list(value) if isinstance(value, list) or np.ndim(value) == 3 else [value] * N


def gains(lin, K):
    N = len(lin.A)
    return (
        [np.zeros(B.T.shape[:1] + A.shape[1:]) for A, B in zip(lin.A, lin.B, strict=True)]
        if K is None
        else stagewise(K, N)
    )


def propagate(lin, W, P0=None, G=None, K=None, W_add=None, S=None, Sigma=None, constant=False, **_):
    N, nx = len(lin.A), lin.A[0].shape[1]
    W, G, K = stagewise(W, N), stagewise(np.eye(nx) if G is None else G, N), gains(lin, K)
    from_noise = np.zeros((nx, nx)) if P0 is None else P0
    P, Pi = [from_noise], None if S is None else np.zeros_like(S[0])
    for k in range(N):
        F = lin.A[k] - lin.B[k] @ K[k]
        total = W[k] if W_add is None else W[k] + W_add[k]
        from_noise = F @ from_noise @ F.T + G[k] @ total @ G[k].T
        if S is not None and constant:
            Pi = F @ Pi + S[k]
        elif S is not None:
            from_noise = from_noise + S[k] @ Sigma @ S[k].T
        P.append(from_noise + (Pi @ Sigma @ Pi.T if constant else 0))
    return P


def key_for(tighten, k, field, N):
    if k == N:
        return field + "_e"
    if k == 0 and (field + "_0" in tighten or field[1:] != "bu"):
        return None if field[1:] == "bx" else field + "_0"
    return field


def tightened_rows(lin, tighten):
    """(stage, field, key, positions) of every bound vector."""
    for (k, field), nominal in lin.nominal.items():
        key = key_for(tighten, k, field, len(lin.A))
        positions = tighten.get(key, [])
        yield k, field, key, list(range(len(nominal)) if isinstance(positions, str) else positions)


def own_variance(lin, K, k, J, d, S, Sigma, constant=False, **_):
    """What the slopes d = dh/dp add to the variances of rows with the gradients J."""
    Pi = np.zeros_like(S[0])
    for step in range(k * constant):
        Pi = (lin.A[step] - lin.B[step] @ K[step]) @ Pi + S[step]
    return np.diag(d @ Sigma @ (d + 2 * J @ Pi).T)


def backoffs(lin, P, tighten, K=None, gamma=1.0, slopes=None, **inputs):
    K, result = gains(lin, K), {}
    for k, field, key, positions in tightened_rows(lin, tighten):
        _, C, D = lin.constraints[k, field]
        J = (C - D @ K[k] if k < len(K) else C)[positions]
        result[k, field] = np.zeros(len(C))
        if positions:
            factor = np.array(gamma[key] if isinstance(gamma, dict) else gamma)
            variance = np.diag(J @ P[k] @ J.T)
            if slopes and field[1:] in ("h", "phi"):
                variance = variance + own_variance(lin, K, k, J, slopes[k][positions], **inputs)
            result[k, field][positions] = factor * np.sqrt(np.maximum(variance, 0))
    return result


def bounds(lin, backoff):
    return {
        (k, f): b + (1 if f[0] == "l" else -1) * backoff[k, f] for (k, f), b in lin.nominal.items()
    }


def riccati(lin, Q, R, S, Q_e, tighten, barrier=None, tau=1.0, last=None):
    N, nu = len(lin.A), len(R)
    H = [np.block([[R, S], [S.T, Q]]) for _ in range(N)] + [np.pad(Q_e, (nu, 0))]
    for k, field, _, positions in tightened_rows(lin, tighten) if barrier else ():
        value, C, D = lin.constraints[k, field]
        for i in positions:
            d = max((value[i] - lin.nominal[k, field][i]) * (1 if field[0] == "l" else -1), 1e-4)
            other = (
                d if barrier == 1 else 2 * max(1e-2 if last is None else last[k, field][i], 1e-4)
            )
            H[k] = H[k] + tau / (d * other) * np.outer(np.r_[D[i], C[i]], np.r_[D[i], C[i]])
    K, V = [np.zeros_like(S)] * N, H[N][nu:, nu:]
    for k in range(N - 1, 0, -1):
        A, B = lin.A[k], lin.B[k]
        cross = H[k][:nu, nu:] + B.T @ V @ A
        K[k] = np.linalg.solve(H[k][:nu, :nu] + B.T @ V @ B, cross)
        V = H[k][nu:, nu:] + A.T @ V @ A - cross.T @ K[k]
    return K


def assert_same(actual, expected, tolerance=1e-11):
    assert actual.keys() == expected.keys()
    for key, value in expected.items():
        np.testing.assert_allclose(actual[key], value, rtol=0, atol=tolerance, err_msg=str(key))


def check(case, tube, tolerance=1e-11, feedback=True, **inputs):
    """The tube, and the QP of the feedback phase that follows, are what the equations say."""
    lin = case.linearization()
    P = propagate(lin, **inputs)
    np.testing.assert_allclose(tube.P, P, rtol=0, atol=tolerance * np.abs(P).max())
    expected = backoffs(lin, P, **inputs)
    assert_same({key: tube.backoff(*key) for key in expected}, expected, tolerance)
    assert_same({key: tube.nominal(*key) for key in expected}, lin.nominal, 0)
    in_qp = case.feedback() if feedback else case.bounds_in_qp()
    assert_same(in_qp, bounds(lin, expected), tolerance)
    return expected
