"""A tank with a noisy inflow and a pump that can fail. Does it overflow?"""

import rare_hpc as rh


def tank(rim: float = 8.0, failure_rate: float = 1e-3, repair_rate: float = 2.0) -> rh.Model:
    m = rh.Model()

    # Discrete and real components, with their initial values.
    pump = m.mode("pump", ["running", "failed"], initial="running")
    level = m.state("level", initial=1.0)

    # d level = drift dt + diffusion dW. Use rh.where, not `if`, and rh.exp, not math.exp.
    outflow = rh.where(pump == "running", level, 0.0)
    m.flow(level, drift=1.0 - outflow, diffusion=0.5)

    # A jump with a rate is spontaneous. Without one, it is forced as soon as `when` holds.
    m.jump("pump fails", when=pump == "running", rate=failure_rate, then={pump: "failed"})
    m.jump("pump repaired", when=pump == "failed", rate=repair_rate, then={pump: "running"})

    # The unsafe set. Its left side is also the score, unless you declare m.score(...).
    m.target(level >= rim)
    return m
