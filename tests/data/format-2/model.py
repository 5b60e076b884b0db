"""Independent pieces, each of which takes another kind of law."""

import math

import rare_hpc as rh


def tail(z):
    return math.erfc(z / math.sqrt(2)) / 2


def model():
    m = rh.Model()
    x, n, y, v, claims = (m.state(name) for name in ("x", "n", "y", "v", "claims"))
    m.flow(x, diffusion=1.0)
    m.jump("fails", rate=0.02, then={n: n + 1})
    m.flow(y, drift=v)
    m.flow(v, diffusion=1.0)
    m.jump("claim", rate=m.time * 2e-3, then={claims: claims + 1})
    draw = m.state("draw", rh.normal())
    late = (m.time >= 1) & (y >= 4.8 / math.sqrt(3))
    m.target(rh.any_of([x >= 5, n >= 3, late, claims >= 2, abs(draw) >= 5]))
    return m


EXACT = 4 * tail(5) + tail(4.8) + 0.02**3 / 6 * math.exp(-0.015) + 1e-3**2 / 2
