"""Where generated code finds a particle's values."""

from rare_hpc.kernel import layout as at
from rare_hpc.kernel.generate import scheme
from rare_hpc.kernel.generate.emit import Source, indent
from rare_hpc.kernel.options import Rules
from rare_hpc.language import functions as f
from rare_hpc.language.calculus import substitute
from rare_hpc.language.graph import (
    INFINITY,
    ONE,
    TIME,
    ZERO,
    Expr,
    literal,
    real,
    select,
    slot,
    total,
)
from rare_hpc.language.system import System

SPAN, ROOT, STATUS = slot("span"), slot("root"), slot("status")


def first_shift(system: System) -> int:
    return at.STATE + len(system.variables)


def first_factor(system: System) -> int:
    return first_shift(system) + len(system.diffusion)


def first_clock(system: System, weighted: bool) -> int:
    return first_factor(system) + len(system.rates) if weighted else first_shift(system)


def columns_of(system: System) -> dict[Expr, int]:
    return {TIME: at.TIME, **{x: at.STATE + k for k, x in enumerate(system.variables)}}


def lane(column: int) -> str:
    return f"lanes[{column * at.STRIDE} + lane]"


def over_lanes(body: list[str]) -> list[str]:
    return [f"for lane in range({at.LANES}):", *indent(body)]


def step(system: System, name: str, noise: dict[str, Expr]) -> dict[Expr, Expr]:
    stepper = system.stepper or (scheme.euler if name == "euler" else scheme.second_order)
    return stepper(system, SPAN, ROOT, noise)


class Lanes:
    """The body of a loop over lanes: what it reads, and what a step that is taken changes."""

    def __init__(self, system: System, rules: Rules) -> None:
        self.system, self.rules = system, rules
        self.weighted = rules.weighted
        self.columns = columns_of(system) | {SPAN: at.SPAN, ROOT: at.ROOT, STATUS: at.STATUS}
        self.noise_rows: dict[Expr, int] = {}
        self.new: dict[Expr, Expr] = {}
        self.factors = [
            self.column(f"factor {k}", first_factor(system) + k) if self.weighted else ONE
            for k in range(len(system.rates))
        ]

    def column(self, name: str, number: int) -> Expr:
        self.columns[slot(name)] = number
        return slot(name)

    def noise(self, name: str, row: int) -> Expr:
        self.noise_rows[slot(name)] = row
        return slot(name)

    def add(self, name: str, number: int, amount: Expr) -> None:
        self.new[self.column(name, number)] = slot(name) + amount

    def dwell(self, inside: Expr, until: Expr) -> None:
        if self.rules.warmup is not None:
            warmup = real(self.rules.warmup)
            self.add(
                "dwell", at.DWELL, inside * (f.maximum(until, warmup) - f.maximum(TIME, warmup))
            )

    def source(self, score: Expr, doubt: Expr, goes_on: Expr, substeps: int = 1) -> Source:
        """Where in `doubt`, the step is left to the scalar path. Where the lane does not go on,
        it is taken, and the scalar path looks at its end."""
        peak = self.column("peak", at.PEAK)
        raises = score > peak if self.system.needs_steps else goes_on & (score > peak)
        self.new[peak] = select(raises, score, peak)
        if self.weighted:
            self.new[self.column("score", at.SCORE)] = score
        goes_on = goes_on & (score < self.column("ceiling", at.CEILING))
        if self.rules.restart:
            goes_on = goes_on & (score >= self.column("floor", at.FLOOR))

        # Each substep starts from the last as if that were taken, and the flags pick the result
        # afterwards. That keeps the tests out of the chain of dependent operations.
        inputs = {x: lane(number) for x, number in self.columns.items()}
        steps, ahead = [], {x: x for x in self.new}
        for k in range(substeps):
            for x, row in self.noise_rows.items():
                ahead[x] = slot(f"{x.value} {k}" if k else x.value)
                inputs[ahead[x]] = f"noise[{(k * len(self.noise_rows) + row) * at.LANES} + lane]"
            unsure, more, *values = substitute([doubt, goes_on, *self.new.values()], ahead)
            ahead = dict(zip(self.new, values))
            steps.append((unsure, more, dict(ahead)))
        # A NaN or an infinity stays one, so looking at the last substep is enough.
        broken = ~(f.abs(total(y for x, y in ahead.items() if x.op == "variable")) < INFINITY)
        kept, running, status = {x: x for x in self.new}, literal(at.RUNNING) == STATUS, STATUS
        for k, (unsure, more, ahead) in enumerate(steps):
            unsure = unsure if k else unsure | broken
            taken = running & ~unsure
            kept = {x: select(taken, ahead[x], y) for x, y in kept.items()}
            inspect = literal(at.INSPECT + k) + (slot("substep") if substeps == 1 else ZERO)
            status = select(running, select(unsure, inspect, literal(at.SETTLE)), status)
            running = taken & more
        kept[STATUS] = select(running, literal(at.RUNNING), status)
        source, outputs = Source(), {lane(self.columns[x]): y for x, y in kept.items()}
        body = source.block(inputs | {slot("substep"): "index"}, outputs, self.system.needs_steps)
        purpose = f"{substeps} step(s) of every lane."
        source.define("advance", "lanes, noise, _", purpose, over_lanes(body))
        return source
