"""How often the 95% interval of `auto`, with no settings, holds the exact value."""

import sys
from functools import partial

from analysis.common import shared_out, show
from analysis.references import REFERENCES

MODELS = ("gbm", "car 0.8", "switching 3550", "tandem queue", "jump diffusion")
SEEDS = 200


def outcome(name: str, seed: int) -> tuple[bool, float, bool]:
    """Whether it covers, its relative error, and whether it warned."""
    exact, result = REFERENCES[name].exact, REFERENCES[name].estimate(seed=seed)
    assert result.ci95 and result.estimate is not None
    covers = result.ci95[0] <= exact <= result.ci95[1]
    return covers, result.estimate / exact - 1, bool(result.warnings)


def main() -> None:
    rows = []
    for name in sys.argv[1:] or MODELS:
        covers, errors, warned = zip(*shared_out(partial(outcome, name), range(1, SEEDS + 1)))
        mean, worst = sum(errors) / SEEDS, max(errors, key=abs)
        rows.append(
            [name, f"{sum(covers) / SEEDS:.1%}", f"{mean:+.2%}", f"{worst:+.1%}", sum(warned)]
        )
    show(
        f"Coverage over {SEEDS} seeds", ["model", "covered", "mean error", "worst", "warned"], rows
    )


if __name__ == "__main__":
    main()
