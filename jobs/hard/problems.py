"""Problems with several routes, many dimensions or heavy tails, for the jobs beside this file.

They are written as a new user would: no score, no group. analysis/references.py has their answers.
The RP limit states are those of otbenchmark.
"""

import math

import rare_hpc as rh

TWO_PI, ROOT2 = 2 * math.pi, math.sqrt(2)


def _normals(m: rh.Model, count: int) -> list:
    return [m.state(f"x{i + 1}", initial=rh.normal(0.0, 1.0)) for i in range(count)]


def four_branch(near: float = 5.0, far: float = 10.0) -> rh.Model:
    """The published system has near = 3 and far = 7 (2.22e-3); this is a rare version of it."""
    m = rh.Model()
    a, b = _normals(m, 2)
    bend, along = near + 0.1 * (a - b) ** 2, (a + b) / ROOT2
    g = rh.minimum(
        rh.minimum(bend - along, bend + along), rh.minimum(a - b + far / ROOT2, b - a + far / ROOT2)
    )
    m.target(g <= 0)
    return m


def rp111() -> rh.Model:
    m = rh.Model()
    a, b = _normals(m, 2)
    m.target(12.5 - rh.abs(a * b) <= 0)
    return m


def rp63() -> rh.Model:
    m = rh.Model()
    first, *rest = _normals(m, 100)
    m.target(0.1 * sum(x**2 for x in rest) - 4.5 - first <= 0)
    return m


def integrated_abs() -> rh.Model:
    """Integrated Brownian motion (a position under white acceleration) between two walls."""
    m = rh.Model()
    x, v = m.state("x"), m.state("v")
    m.flow(x, drift=v)
    m.flow(v, drift=0.0, diffusion=1.0)
    m.target(rh.abs(x) >= 3.0)
    return m


def two_sided() -> rh.Model:
    """A soft far wall and a stiff near one."""
    m = rh.Model()
    x = m.state("x")
    m.flow(x, drift=rh.where(x > 0, -x, -4 * x), diffusion=ROOT2)
    m.target((x >= 6.0) | (x <= -3.1))
    return m


def three_hole(beta: float = 8.67) -> rh.Model:
    """The bi-channel example of Brehier, Gazeau, Goudenege, Lelievre and Rousset (2016)."""
    m = rh.Model()
    x, y = m.state("x", initial=-0.9), m.state("y")
    fx, fy = -0.8 * x**3, -0.8 * (y - 1 / 3) ** 3
    for height, a, b in ((3, 0, 1 / 3), (-3, 0, 5 / 3), (-5, 1, 0), (-5, -1, 0)):
        bump = 2 * height * rh.exp(-((x - a) ** 2) - (y - b) ** 2)
        fx, fy = fx + (x - a) * bump, fy + (y - b) * bump
    m.flow(x, drift=fx, diffusion=math.sqrt(2 / beta))
    m.flow(y, drift=fy, diffusion=math.sqrt(2 / beta))
    m.target(rh.hypot(x - 1, y) <= 0.05)
    m.abandon(rh.hypot(x + 1, y) <= 0.05)
    return m


def oscillator(sigmas: float = 5.0) -> rh.Model:
    """Au and Beck's oscillator: 1 Hz, 2% damping, white noise of spectral density 1, from rest."""
    omega, zeta = TWO_PI, 0.02
    m = rh.Model()
    x, v = m.state("x"), m.state("v")
    m.flow(x, drift=v)
    m.flow(v, drift=-2 * zeta * omega * v - omega**2 * x, diffusion=math.sqrt(TWO_PI))
    m.target(rh.abs(x) >= sigmas * math.sqrt(math.pi / (2 * zeta * omega**3)))
    return m


def building() -> rh.Model:
    """Five storeys, first mode 1 Hz, 5% damped, white ground acceleration; any storey's drift."""
    n, k, c = 5, 487.0, 7.75
    m = rh.Model()
    x = [m.state(f"x{i}") for i in range(n)]
    v = [m.state(f"v{i}") for i in range(n)]
    sway = [x[0]] + [x[i] - x[i - 1] for i in range(1, n)]
    speed = [v[0]] + [v[i] - v[i - 1] for i in range(1, n)]
    shear = [k * d + c * s for d, s in zip(sway, speed)] + [0.0]
    for i in range(n):
        m.flow(x[i], drift=v[i])
        m.flow(v[i], drift=shear[i + 1] - shear[i], diffusion={"ground": -1.0})
    m.target(rh.any_of([rh.abs(d) >= 0.28 for d in sway]))
    return m


def _ruin(capital: float, claim) -> rh.Model:
    m = rh.Model()
    reserve = m.state("reserve", initial=capital)
    m.flow(reserve, drift=1.2)
    m.jump("claim", rate=1.0, then={reserve: reserve - claim})
    m.target(reserve <= 0)
    return m


def ruin_lognormal() -> rh.Model:
    return _ruin(150.0, rh.exp(rh.normal(-0.5, 1.0)))


def mg1() -> rh.Model:
    """Load 0.5, lognormal service of mean 1: 50 in the system within one busy period."""
    m = rh.Model()
    n = m.state("n", initial=1.0)
    left = m.state("left", initial=rh.exp(rh.normal(-0.5, 1.0)))
    m.flow(left, drift=-1.0)
    m.jump("arrival", rate=0.5, then={n: n + 1})
    m.jump("departure", when=left <= 0, then={n: n - 1, left: rh.exp(rh.normal(-0.5, 1.0))})
    m.target(n >= 50)
    m.abandon(n <= 0)
    return m


def weibull_drawn() -> rh.Model:
    """Two units in parallel, Weibull(1.5, 10000 h) lives that are drawn, repairs of exactly 2 h."""
    m, down = rh.Model(), []
    for name in "ab":
        unit = m.mode(name, ["up", "down"], initial="up")
        left = m.state(f"left {name}", initial=1e4 * rh.exponential(1.0) ** (1 / 1.5))
        m.flow(left, drift=-1.0)
        m.jump(f"{name} fails", when=(unit == "up") & (left <= 0), then={unit: "down", left: 2.0})
        new = {unit: "up", left: 1e4 * rh.exponential(1.0) ** (1 / 1.5)}
        m.jump(f"{name} repaired", when=(unit == "down") & (left <= 0), then=new)
        down.append(unit == "down")
    m.target(down[0] & down[1])
    return m


def static(unsafe) -> rh.Model:
    m = rh.Model()
    m.target(unsafe(*_normals(m, 2)))
    return m


def both_sides() -> rh.Model:
    return static(lambda a, b: rh.abs(a) >= 5.5)


def two_units() -> rh.Model:
    return static(lambda a, b: (a >= 6) | (1000 * b >= 5000))
