"""The paper's Algorithms 2 to 4 in matrix form, with dense matrices and nothing from torchdqn."""

import numpy as np
from numpy.linalg import norm


def bfgs_matrix(s, y):
    return (
        (s @ y) / (y @ y) * np.eye(len(s))
        - (np.outer(s, y) + np.outer(y, s)) / (y @ y)
        + 2 * np.outer(s, s) / (s @ y)
    )


def memoryless_bfgs(s, candidate, dg, lower, upper, damping):
    """The matrix, and the branch that gave it."""
    if not s.any():
        return np.eye(len(s)), "identity"
    branch = "negative"
    if s @ candidate > 0:
        values = np.linalg.eigvalsh(bfgs_matrix(s, candidate))
        if lower <= values[0] and values[-1] <= upper:
            return bfgs_matrix(s, candidate), "accepted"
        branch = "too small" if values[0] < lower else "too large"
    return bfgs_matrix(s, dg + (damping + max(-(s @ dg) / (s @ s), 0)) * s), branch


def event_triggered(W, u, rounds, eta, rho):
    """The mixed rows, each node's number of broadcasts, and the last round's move."""
    copies, broadcasts = u.copy(), np.ones(len(u), dtype=int)
    for s in range(rounds):
        move = W @ copies - copies
        u = u + move
        if s < rounds - 1:
            fires = norm(u - copies, axis=1) >= eta * rho ** (s + 1)
            copies[fires] = u[fires]
            broadcasts += fires
    return u, broadcasts, norm(move, axis=1)


def adadqn(
    gradient,
    W,
    dimension,
    alpha,
    iterations,
    max_local_steps=5,
    gossip_rounds=5,
    consensus_ratio=1.0,
    min_step=1e-14,
    max_drift=100.0,
    trigger_scale=1.0,
    trigger_decay=0.25,
    eigenvalue_bounds=(1e-4, 1e4),
    damping=0.05,
):
    """The iterates, and each node's gradient evaluations and broadcasts."""
    n = len(W)
    safeguard = (*eigenvalue_bounds, damping)
    x = np.zeros((n, dimension))
    g = np.array([gradient(i, x[i]) for i in range(n)])
    v, H, delta = g.copy(), [np.eye(dimension)] * n, np.zeros(n)
    evaluations, broadcasts, iterates = np.ones(n, dtype=int), np.zeros(n, dtype=int), []
    for t in range(iterations):
        xk, vk, gk = x.copy(), v.copy(), g.copy()
        for i in range(n):
            Hk = H[i]
            for _ in range(max_local_steps - 1):
                small = alpha * norm(Hk @ vk[i]) < max(consensus_ratio * delta[i], min_step)
                if small or norm(xk[i] - x[i]) > max_drift * alpha * norm(v[i]):
                    continue
                s = -alpha * Hk @ vk[i]
                xk[i] += s
                dg = gradient(i, xk[i]) - gk[i]
                evaluations[i] += 1
                gk[i] += dg
                vk[i] += dg
                Hk, _ = memoryless_bfgs(s, dg, dg, *safeguard)
            xk[i] -= alpha * Hk @ vk[i]
        eta = trigger_scale * trigger_decay**t
        x_new, sent_x, delta = event_triggered(W, xk, gossip_rounds, eta, trigger_decay)
        g_new = np.array([gradient(i, x_new[i]) for i in range(n)])
        v_new, sent_v, _ = event_triggered(W, vk + g_new - gk, gossip_rounds, eta, trigger_decay)
        H = [
            memoryless_bfgs(x_new[i] - x[i], v_new[i] - v[i], g_new[i] - g[i], *safeguard)[0]
            for i in range(n)
        ]
        x, v, g = x_new, v_new, g_new
        evaluations += 1
        broadcasts += sent_x + sent_v
        iterates.append(x)
    return np.array(iterates), evaluations, broadcasts
