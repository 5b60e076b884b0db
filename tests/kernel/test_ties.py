import operator

import pytest

import rare_hpc as rh
from tests.helpers import first_hit, monte_carlo


def clock_of(m, kind, name):
    """Something that tells the time since `restart`, and the assignments that restart it."""
    held = m.state(name)
    if kind == "clock":
        m.flow(held, drift=1.0)
        return held, {held: 0}
    return m.time - held, {held: m.time}


@pytest.mark.parametrize("kind", ["time", "clock"])
@pytest.mark.parametrize("reached", [operator.ge, operator.gt])
@pytest.mark.parametrize("ticks_first", [True, False])
def test_a_chain_of_deadlines_ties_with_one_in_declared_order(kind, reached, ticks_first):
    m = rh.Model()
    s, ticks = m.mode("s", ["idle", "racing", "won", "lost"]), m.state("ticks")
    (short, tick), (long, start) = clock_of(m, kind, "short"), clock_of(m, kind, "long")
    m.jump("start", when=s == "idle", rate=1.0, then={s: "racing", **tick, **start})
    step = {ticks: ticks + 1, s: rh.where(ticks == 29, "won", "racing"), **tick}
    jumps = [("tick", reached(short, 0.1), step), ("bell", reached(long, 3.0), {s: "lost"})]
    for name, due, then in jumps if ticks_first else reversed(jumps):
        m.jump(name, when=(s == "racing") & due, then=then)
    m.target(s == "won")
    assert monte_carlo(m, 60, 0.07, 1000).estimate == ticks_first


@pytest.mark.parametrize("kind", ["time", "clock"])
@pytest.mark.parametrize("reached", [operator.ge, operator.gt])
def test_lateness_does_not_accumulate_and_the_horizon_counts(kind, reached, tmp_path):
    m = rh.Model()
    count, (age, restart) = m.state("count"), clock_of(m, kind, "age")
    m.jump("tick", when=reached(age, 0.1), then={count: count + 1, **restart})
    m.target(count >= 3000)
    assert first_hit(m, 300, 0.03, tmp_path)["time"] == pytest.approx(300, rel=1e-12)


@pytest.mark.parametrize("kind", ["time", "clock"])
@pytest.mark.parametrize(("reached", "exact"), [(operator.ge, 1), (operator.gt, 0)])
def test_an_outage_of_exactly_the_limit(kind, reached, exact):
    m = rh.Model()
    s, (age, restart) = m.mode("s", ["up", "down", "done"]), clock_of(m, kind, "age")
    m.jump("fails", when=s == "up", rate=1.0, then={s: "down", **restart})
    m.jump("mended", when=s == "down", after=0.3, then={s: "done"})
    m.target((s == "down") & reached(age, 0.3))
    assert monte_carlo(m, 60, 0.07, 1000).estimate == exact


@pytest.mark.parametrize(("horizon", "dt"), [(1, 0.1), (0.7, 0.1), (1000, 0.003)])
def test_a_clock_reaches_the_horizon(horizon, dt):
    m = rh.Model()
    fuel = m.state("fuel", 3 * horizon)
    m.flow(fuel, drift=-3.0)
    m.target(fuel <= 0)
    assert monte_carlo(m, horizon, dt, 100).estimate == 1
    assert monte_carlo(m, horizon * (1 - 1e-7), dt, 100).estimate == 0


def test_a_short_delay_late_in_a_long_life_is_no_tie(tmp_path):
    m = rh.Model()
    s = m.mode("s", ["up", "down", "lost"])
    m.jump("fails", when=s == "up", after=3e7, then={s: "down"})
    m.jump("lost", when=s == "down", after=1e-3, then={s: "lost"})
    m.target(s == "lost")
    assert first_hit(m, 4e7, None, tmp_path)["time"] == pytest.approx(3e7 + 1e-3, abs=1e-6)
