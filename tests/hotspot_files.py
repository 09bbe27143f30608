"""A small stack in HotSpot's formats, and its exact temperatures by a Fourier series."""

import numpy as np
from cases import COMM

SIDE, AMBIENT, R_CONVEC = 0.004, 300.0, 2.0

# The upper floorplan is drawn away from the origin, with an overlap and a gap.
FILES = {
    "upper.flp": "a 0.002 0.004 0.010 0.020\nb 0.003 0.002 0.011 0.022\na b 1.5\n",
    "lower.flp": "a 0.004 0.001 0 0\nc 0.004 0.003 0 0.001\n",
    "stack.lcf": "2\nY\nY\nsilicon\n2e-4\nlower.flp\n"
    "0\nY\nY\n1.6e6\n0.008\n3e-4\nupper.flp\n"
    "1\nY\nN\n4e6\n0.25\n2e-5\nupper.flp\n",
    "stack.ptrace": "b a c a\n1 2 0 0.5\n3 0 1 1.5\n",
    "die.ptrace": "b a\n2 1\n",
    "stack.materials": "water\nfluid\n0.6\n4e6\n9e-4\nsilicon\nsolid\n140\n1.6e6\n",
    "stack.config": f"-s_spreader {SIDE}\n-s_sink {SIDE}\n-t_sink 0.002\n-r_convec {R_CONVEC}\n"
    f"-ambient {AMBIENT}\n-k_sink 200\n-k_sink 1\n-grid_rows 2\n-grid_cols 4\n-init_file (null)\n",
}

UPPER = {"a": (0, 0, 0.002, 0.004), "b": (0.001, 0.002, 0.004, 0.004)}
LOWER = {"a": (0, 0, 0.004, 0.001), "c": (0, 0.001, 0.004, 0.004)}

# The thickness, the conductivity and the heated boxes of each layer.
UPPER_POWERS = [(UPPER["a"], 1), (UPPER["b"], 2)]
COOLER = [(1e-3, 400, []), (2e-3, 200, [])]
ONE_DIE = [(1.5e-4, 100, UPPER_POWERS), (2e-5, 4, []), *COOLER]
TWO_DIES = [
    (3e-4, 125, UPPER_POWERS),
    (2e-5, 4, []),
    (2e-4, 140, [(LOWER["a"], 1), (LOWER["c"], 0.5)]),
    *COOLER,
]


def write(folder, changes=None, save=str.encode):
    COMM.barrier()
    if COMM.rank == 0:
        for name, text in (FILES | (changes or {})).items():
            (folder / name).write_bytes(save(text))
    COMM.barrier()


def exact_mean(layers, index, box, terms=400):
    """The mean on a box of a layer's face away from the sink, where nothing overhangs."""
    n = np.arange(terms)

    def cosine_means(box):
        x, y = (
            np.cos(n * np.pi * (a + b) / (2 * SIDE)) * np.sinc(n * (b - a) / (2 * SIDE))
            for a, b in (box[0::2], box[1::2])
        )
        return np.outer(x, y)

    wave = np.maximum(np.hypot(*np.meshgrid(n, n)) * np.pi / SIDE, 1e-9)
    norms = np.outer(2 - (n == 0), 2 - (n == 0)) / SIDE**2
    # On each face, the flux that arrives from the free side is `flux − admittance · u`.
    admittance, flux, steps = 0.0, 0.0, []
    for thickness, k, heated in layers:
        flux = flux + sum(power * norms * cosine_means(unit) for unit, power in heated)
        tanh, sech = np.tanh(wave * thickness), 1 / np.cosh(np.minimum(wave * thickness, 300))
        divisor = 1 + admittance * tanh / (k * wave)
        steps.append((sech / divisor, flux * tanh / (k * wave) / divisor))
        admittance, flux = (admittance + k * wave * tanh) / divisor, flux * sech / divisor
    u = flux / (admittance + 1 / (R_CONVEC * SIDE**2))
    for factor, offset in reversed(steps[index:]):
        u = factor * u + offset
    return AMBIENT + (u * cosine_means(box)).sum()
