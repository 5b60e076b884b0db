"""`auto` on every reference problem; guided splitting alone; sensitivities."""

import math

import rare_hpc as rh
from analysis.common import comm, number, show, with_interval
from analysis.references import REFERENCES, gbm_exact
from rare_hpc.models.car import car
from rare_hpc.models.gbm import gbm


def gbm_sensitivity(name: str) -> float:
    base = {"level": 1717.25, "mu": 1.0, "sigma": 1.0}
    up, down = (gbm_exact(**base | {name: base[name] * math.exp(h)}) for h in (1e-5, -1e-5))
    return math.log(up / down) / 2e-5


def main() -> None:
    rows = []
    for name, reference in REFERENCES.items():
        result = reference.estimate(comm=comm())
        chosen = next(trial["method"] for trial in result.trials if trial["chosen"])
        second = f"{result.confirmation.status}: {result.confirmation.method}"
        cost = [number(result.steps, 2), f"{result.seconds:.1f}"]
        answers = [number(reference.exact, 4), with_interval(result, 4)]
        rows.append([name, *answers, chosen, second, *cost])
    header = ["problem", "reference", "ours", "chosen", "second opinion", "steps", "seconds"]
    show("No settings", header, rows)

    rows = []
    for label, method in (
        ("`auto`, `precision = 0.01`", {"precision": 0.01}),
        ("guided splitting alone", {"name": "ips", "guide": "learn", "replicates": 1000}),
    ):
        result = REFERENCES["gbm"].estimate(method, comm=comm())
        merit = ((result.std_error or 0) / gbm_exact()) ** 2 * result.steps
        rows.append([label, with_interval(result, 4), number(result.steps, 2), number(merit, 2)])
    show("gbm at 1e-10", ["method", "ours", "steps", "relative variance times steps"], rows)

    exact = {("gbm", name): gbm_sensitivity(name) for name in ("level", "mu", "sigma")}
    exact["car", "scale"] = 3.5**2 / 0.8**2
    rows = []
    for (model, name), value in exact.items():
        problem = (gbm, 1, 0.002) if model == "gbm" else (car, 30, 0.01)
        (point,) = rh.sweep(*problem, {"precision": 0.01}, 1, comm=comm(), sensitivities=[name])
        found = point.sensitivities[name]
        ours = f"{found.value:.3f} ± {found.std_error:.3f}"
        rows.append([model, name, f"{value:.3f}", ours, number(found.variance_gain, 2)])
    show("Sensitivities", ["model", "parameter", "exact", "ours ± s.e.", "variance gain"], rows)


if __name__ == "__main__":
    main()
