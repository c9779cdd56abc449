"""Ordinary problems with known answers, of twelve kinds. `evolve` is tuned on these."""

import math

import numpy as np
import scipy.sparse.linalg
import scipy.stats

import quimb_unravel as qun
from quimb_unravel import models

LOWER, N = np.array([[0, 1], [0, 0]]), np.diag([0, 1])


def dense(*problem):
    return problem, qun.evolve_exact(*problem).mean


def chain(rng, L, scale=1):
    pairs = [
        qun.Term(p, (i, i + 1), scale * rng.normal(0, 0.6))
        for i in range(L - 1)
        for p in ("XX", "YZ", "ZZ")
    ]
    return pairs + [qun.Term("X", i, scale * rng.normal()) for i in range(L)]


def disordered(rng):
    scale, rate = 10 ** rng.uniform(-3, 3), 10 ** rng.uniform(-2, 0)
    model = qun.Lindblad(chain(rng, 7, scale), [qun.Jump(LOWER, i, scale * rate) for i in range(7)])
    return dense(model, "1010110", np.linspace(1, 4, 4) / scale, {"z": qun.Profile("Z")})


def xx(rng):
    L, gamma, times = (
        int(rng.choice([12, 16, 24])),
        10 ** rng.uniform(-0.7, 0.5),
        np.linspace(0.5, 2.5, 5),
    )
    problem = (
        models.xx(L, gamma),
        models.bell_pairs(L),
        times,
        {"c": qun.Correlations("Z", sites=range(0, 8, 2))},
    )
    return problem, {"c": models.xx_correlations(L, gamma, times)[:, :8:2, :8:2]}


def closed(rng):
    import quimb as qu

    L, H = 14, chain(rng, 14)
    matrix = sum(t.coeff * qu.ikron(qu.qu(t.matrix, sparse=True), [2] * L, t.where) for t in H)
    kets = scipy.sparse.linalg.expm_multiply(-1j * matrix, np.eye(1, 2**L)[0], 0, 3, 4)
    z = np.abs(kets.reshape(4, 2**6, 2, -1)) ** 2
    return (qun.Lindblad(H), "0" * L, range(4), {"z": qun.Term("Z", 6)}), {
        "z": z.sum((1, 3)) @ [1, -1]
    }


def pulsed(rng):
    at, width, square = rng.uniform(0.5, 2.5), 10 ** rng.uniform(-3, -1), rng.random() < 0.5

    def pulse(t):
        return (
            at < t < at + width if square else math.exp(-math.pi * ((t - at) / width) ** 2)
        ) / width

    H = [*chain(rng, 6), qun.Term("Y", 2, pulse), qun.Term("Z", 3, np.cos)]
    return dense(
        qun.Lindblad(H, [qun.Jump("Z", i, 0.1) for i in range(6)]),
        "0" * 6,
        [1, 2, 3],
        {"z": qun.Profile("Z")},
    )


def bosons(rng):
    a = np.diag(np.sqrt([1, 2]), 1)
    H = [qun.Term([a.T, a], p) for i in range(3) for p in [(i, i + 1), (i + 1, i)]]
    H += [qun.Term(a.T @ a.T @ a @ a, i, rng.uniform(0, 2)) for i in range(4)] + [
        qun.Term(a + a.T, 0, 0.5)
    ]
    model = qun.Lindblad(H, [qun.Jump(a, i, rng.uniform(0.05, 1)) for i in range(4)])
    return dense(model, "1201", [1, 2, 4], {"n": qun.Profile(a.T @ a), "a": qun.Term(a, 3)})


def long_range(rng):
    H = [qun.Term("XX", (i, j), 1 / (j - i) ** 1.5) for j in range(7) for i in range(j)]
    H += [qun.Term("Z", i, rng.uniform(0.5, 1.5)) for i in range(7)]
    model = qun.Lindblad(H, [qun.Jump(N, i, rng.uniform(0.1, 1)) for i in range(7)])
    return dense(model, "0" * 7, [0.5, 1, 2], {"z": qun.Profile("Z"), "xx": qun.Term("XX", (0, 6))})


def circuit(rng):
    noise, p = (
        [qun.channels.depolarizing, qun.channels.amplitude_damping][rng.integers(2)],
        10 ** rng.uniform(-2.5, -1),
    )
    layers = [
        [
            qun.Channel(scipy.stats.unitary_group.rvs(4, random_state=rng), (i, i + 1))
            for i in range(n % 2, 7, 2)
        ]
        + [noise(p, i) for i in range(8)]
        for n in range(8)
    ]
    return dense(
        qun.NoisyCircuit(layers), "0" * 8, [4, 8], {"z": qun.Profile("Z"), "zz": qun.Profile("ZZ")}
    )


def swaps(rng):
    n, p = int(rng.integers(1, 4)), rng.uniform(0.05, 0.2)
    pair = 2 * n, 6 * n + 1
    problem = models.swap_circuit(8 * n + 2, p, n), models.bell_pairs(8 * n + 2), [n]
    observables = {letters: qun.Term(letters, pair) for letters in ("XX", "ZZ")}
    return (*problem, observables), {"XX": np.array([(1 - 2 * p) ** (2 * n)]), "ZZ": np.ones(1)}


def rare(rng):
    """One decay in a hundred or so changes a whole cat state."""
    L, p = 12, 10 ** rng.uniform(-3.3, -2.5)
    cat = np.eye(1, 2**L)[0] + np.eye(1, 2**L, 2**L - 1)[0]
    model = qun.Lindblad(None, [qun.Jump("Z", i, p) for i in range(L)])
    return (model, cat, [1], {"x": qun.Term("X" * L, range(L))}), {"x": np.exp([-2 * p * L])}


def feedback(rng):
    levels, angle = [np.diag([1, 0]), np.diag([0, 1])], rng.uniform(0, 1)
    turn = scipy.linalg.expm(-1j * angle * np.kron([[0, 1], [1, 0]], [[0, 1], [1, 0]]))
    layer = [qun.Channel(turn, (i, i + 1)) for i in range(4)]
    layer += [qun.Channel(levels, 2, bit=0), qun.Channel([[0, 1], [1, 0]], 0, when={0: 1})]
    return dense(qun.NoisyCircuit([layer] * 3), "00000", [1, 3], {"z": qun.Profile("Z")})


def mixture(rng):
    model = qun.Lindblad(chain(rng, 6), [qun.Jump(LOWER, 0, 0.02)])
    return dense(model, [(0.98, "000000"), (0.02, "111111")], [2, 20], {"rho": qun.Reduced((3, 1))})


def random_gates(rng):
    """Each trajectory turns its qubits by angles of its own."""

    def draw(rng):
        return [
            [
                qun.Channel(
                    scipy.linalg.expm(-1j * rng.normal(0, width) * np.array([[0, 1], [1, 0]])), i
                )
                for i in range(3)
            ]
        ]

    width = rng.uniform(0.1, 0.3)
    return (qun.NoisyCircuit.random(draw), "000", [1], {"z": qun.Profile("Z")}), {
        "z": np.full((1, 3), np.exp(-2 * width**2))
    }


KINDS = [
    disordered,
    xx,
    closed,
    pulsed,
    bosons,
    long_range,
    circuit,
    swaps,
    rare,
    feedback,
    mixture,
    random_gates,
]
