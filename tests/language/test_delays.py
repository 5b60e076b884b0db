import math

import pytest
from scipy import integrate, stats

import rare_hpc as rh
from analysis.references import HARD
from tests.helpers import assert_agrees, assert_same, first_hit, monte_carlo

LAWS = {
    "exponential": (lambda: rh.exponential(2), stats.expon(scale=2)),
    "weibull": (lambda: rh.weibull(0.4, 3), stats.weibull_min(0.4, scale=3)),
    "steep weibull": (lambda: rh.weibull(300, 3), stats.weibull_min(300, scale=3)),
    "gamma": (lambda: rh.gamma(0.6, 3), stats.gamma(0.6, scale=3)),
    "narrow gamma": (lambda: rh.gamma(400, 0.01), stats.gamma(400, scale=0.01)),
    "lognormal": (lambda: rh.lognormal(0.5, 0.01), stats.lognorm(0.01, scale=math.exp(0.5))),
    "rayleigh": (lambda: rh.rayleigh(2), stats.rayleigh(scale=2)),
    "pareto": (lambda: rh.pareto(2.5, 1.5), stats.pareto(2.5, scale=1.5)),
    "uniform": (lambda: rh.uniform(1, 4), stats.uniform(1, 3)),
    "sum": (lambda: 1 + rh.exponential(1) + rh.exponential(1), stats.gamma(2, loc=1)),
}


@pytest.mark.parametrize(
    ("name", "dt"), [(name, None) for name in LAWS] + [("weibull", 5), ("lognormal", 5)]
)
def test_a_delay_has_its_law(name, dt, tmp_path):
    draw, law = LAWS[name]
    m = rh.Model()
    s = m.mode("s", ["idle", "running", "done"])
    if dt:
        m.flow(m.state("idle"), drift=1.0)
    m.jump("start", when=s == "idle", after=0.25, then={s: "running"})
    m.jump("end", when=s == "running", after=draw(), then={s: "done"})
    m.target(s == "done")
    rh.estimate(m, 1e5, dt, {"name": "mc", "particles": 20_000, "replicates": 1}, 1, tmp_path)
    times = rh.load(tmp_path).survivors(1)["time"]
    assert len(times) == 20_000
    assert stats.kstest(times - 0.25, law.cdf).pvalue > 1e-4


def test_a_delay_is_fixed_at_its_start_and_anew_after_its_jump(tmp_path):
    m = rh.Model()
    count, length = m.state("count"), m.state("length", 1.0)
    m.jump("tick", after=length, then={count: count + 1})
    m.jump("slows", when=length < 2, after=0.5, then={length: 2})
    m.target(count >= 3)
    assert first_hit(m, 10, None, tmp_path)["time"] == pytest.approx(1 + 2 + 2)


def test_the_parameters_of_a_drawn_delay_are_fixed_with_it():
    m = rh.Model()
    done, scale = m.mode("done", [False, True]), m.state("scale", 1.0)
    m.jump("ends", after=rh.weibull(2, scale), then={done: True})
    m.jump("slows", when=scale < 2, after=0.1, then={scale: 100})
    m.target(done == 1)
    assert_agrees(monte_carlo(m, 1, paths=50_000), -math.expm1(-1), 0.005)


@pytest.mark.parametrize(("delay", "exact"), [(1.0, math.exp(-1)), (math.inf, 0)])
def test_a_delay_is_dropped_when_its_condition_fails(delay, exact):
    """By time 2, one gap of a Poisson process is over 1 with probability 2 / e."""
    m = rh.Model()
    s = m.mode("s", ["quiet", "noise", "alarm"])
    m.jump("noise", when=s == "quiet", rate=1.0, then={s: "noise"})
    m.jump("over", when=s == "noise", then={s: "quiet"})
    m.jump("alarm", when=s == "quiet", after=delay, then={s: "alarm"})
    m.target(s == "alarm")
    assert_agrees(monte_carlo(m, 2), 2 * exact, 0.005)


def test_a_stay_above_a_noisy_boundary():
    """The first excursion above 0 of length 1 is complete at a time T whose Laplace transform is
    1 / (1 + sqrt(2 pi s) exp(s) Phi(sqrt(2 s))) (Chesney, Jeanblanc-Picque and Yor)."""
    m = rh.Model()
    s, x = m.mode("s", ["open", "long", "killed"]), m.state("x")
    m.flow(x, diffusion=1.0)
    m.jump("long", when=x > 0, after=1.0, then={s: "long"})
    m.jump("killed", rate=0.5, then={s: "killed"})
    m.target(s == "long")
    m.abandon(s == "killed")
    exact = 1 / (1 + math.sqrt(2 * math.pi) * math.exp(0.5) * stats.norm.cdf(1))
    assert_agrees(monte_carlo(m, math.inf, 0.05, 20_000), exact, 0.015)


def repairable_pair(drawn, scale):
    m = rh.Model()
    pumps = [m.mode(f"pump {k}", ["up", "down"]) for k in (1, 2)]
    for pump in pumps:
        if drawn:
            m.jump("fails", when=pump == "up", after=rh.weibull(1.5, scale), then={pump: "down"})
            m.jump("mended", when=pump == "down", after=2.0, then={pump: "up"})
            continue
        since = m.state(f"{pump.value} since")
        age, changed = m.time - since, {since: m.time}
        hazard = 1.5 / scale * (age / scale) ** 0.5
        m.jump("fails", when=pump == "up", rate=hazard, then={pump: "down", **changed})
        m.jump("mended", when=(pump == "down") & (age >= 2), then={pump: "up", **changed})
    m.target(rh.all_of(pump == "down" for pump in pumps))
    return m


def test_a_repairable_pair_under_auto():
    life = stats.weibull_min(1.5, scale=1e4)
    # Two first failures within a repair; a repaired pump that fails again adds 2% to that.
    first = 2 * integrate.quad(lambda t: 2 * life.pdf(t) ** 2, 0, 1000)[0]
    result = rh.estimate(repairable_pair(True, 1e4), 1000, method={"confirm": False}, seed=1)
    assert_agrees(result, first, 0.03, bias=0.03)


def test_a_repairable_pair_is_as_cheap_with_drawn_lives_as_with_hazards():
    hasten = "where(component('pump 1') != component('pump 2'), 5000, 10)"
    method = {"name": "is", "rates": {"fails*": hasten}, "particles": 1000, "replicates": 100}
    drawn, by_hazard = (
        rh.estimate(repairable_pair(x, 1e4), 1000, None, method, seed=x) for x in (1, 0)
    )
    assert_same(drawn, by_hazard, 0.02)
    assert drawn.std_error < 1.5 * by_hazard.std_error
    assert drawn.steps < 4 * by_hazard.steps  # a step is also counted for the start of each delay


@pytest.mark.parametrize(
    "method",
    [
        {"name": "is"},
        {"name": "is", "rates": {"fails*": 3}},
        {"name": "ips", "levels": [0.5]},
        {"name": "ips", "levels": [0.5], "splitting": "fas-mode"},
        {"name": "fixed-splitting", "levels": [0.5], "copies": 10},
        {"name": "restart", "levels": [0.5], "copies": 10},
    ],
)
def test_every_method_takes_delays(method):
    m = repairable_pair(True, 200)
    m.score(sum(pump == "down" for pump in m.system().modes))
    result = rh.estimate(m, 100, None, method | {"particles": 2000, "replicates": 40}, seed=1)
    assert_same(result, monte_carlo(repairable_pair(False, 200), 100, paths=300_000, seed=2), 0.06)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"after": -1}, "must not be negative"), ({"after": 1, "rate": 1}, "both `rate` and `after`")],
)
def test_a_wrong_delay_is_refused(arguments, message):
    with pytest.raises(rh.InputError, match=message):
        rh.Model().jump("wrong", then={}, **arguments)


def test_one_long_service_overfills_a_queue():
    m = rh.Model()
    n = m.state("n", 1.0)
    m.jump("arrival", rate=0.5, then={n: n + 1})
    m.jump("departure", when=n > 0, after=rh.lognormal(-0.5, 1.0), then={n: n - 1})
    m.target(n >= 50)
    m.abandon(n <= 0)
    assert_agrees(rh.estimate(m, math.inf, seed=1), HARD["mg1"][0], 0.03)
