"""How often the 95% interval of `auto`, with no settings, holds the exact value."""

import sys
from collections.abc import Iterable

from analysis.common import comm, show
from analysis.references import REFERENCES

MODELS = ("gbm", "car 0.8", "switching 3550", "tandem queue", "jump diffusion")
SEEDS = 200


def outcomes(name: str, seeds: Iterable[int]) -> list[tuple[bool, float, bool]]:
    """For each seed: whether it covers, its relative error, and whether it warned."""
    reference, found = REFERENCES[name], []
    for seed in seeds:
        result = reference.estimate(seed=seed)
        assert result.ci95 and result.estimate is not None
        covers = result.ci95[0] <= reference.exact <= result.ci95[1]
        found.append((covers, result.estimate / reference.exact - 1, bool(result.warnings)))
    return found


def main() -> None:
    rank, size = (comm().rank, comm().size) if comm() else (0, 1)
    rows = []
    for name in sys.argv[1:] or MODELS:
        found = outcomes(name, range(1 + rank, SEEDS + 1, size))
        covers, errors, warned = zip(*(comm().allreduce(found) if comm() else found))
        mean, worst = sum(errors) / SEEDS, max(errors, key=abs)
        rows.append(
            [name, f"{sum(covers) / SEEDS:.1%}", f"{mean:+.2%}", f"{worst:+.1%}", sum(warned)]
        )
    show(
        f"Coverage over {SEEDS} seeds", ["model", "covered", "mean error", "worst", "warned"], rows
    )


if __name__ == "__main__":
    main()
