"""Run the named parts of the benchmarks, or all of them. Use an otherwise idle machine.

Most parts print each figure beside its target, with "met" or "MISSED".
"""

import argparse
import os
from importlib import import_module

from reprolab.base.machine import ONE_THREAD_ENVIRONMENT

# The module of each part. A part is a function of the same name in that module.
PARTS = {
    **dict.fromkeys(("paper", "queries"), "against_stock"),
    **dict.fromkeys(("solids", "flow", "tolerance", "million"), "real_sizes"),
    **dict.fromkeys(("trajectories", "cylinder", "burgers", "wall"), "in_time"),
    **dict.fromkeys(("first", "singles"), "releases"),
    **dict.fromkeys(("lanes", "kernels"), "lanes"),
    **dict.fromkeys(("workers", "samples", "nodes", "large"), "scaling"),
    **dict.fromkeys(("membrane", "posterior", "refinement"), "inversion"),
    "small": "small_runs",
    "tracking": "tracking",
    "bracket": "tutorial",
    "gallery": "gallery",
    "kinds": "network_kinds",
    "best": "best_networks",
    "coverage": "coverage",
    **dict.fromkeys(("topologies", "optimal_shapes", "risk", "risk_times"), "design"),
    **dict.fromkeys(("residual_loss", "corrected_loss", "h1_loss"), "losses"),
    "full_step": "full_step",
    **dict.fromkeys(("reduced_flow", "reduced_solid"), "reduced_corrector"),
    "shapes": "shapes",
    "extension": "extension",
    **dict.fromkeys(("cavity_questions", "beam_indices"), "corrected_questions"),
    "stress_losses": "geo_fno",
    "hard": "hard_cases",
    "regions": "failure_regions",
    **dict.fromkeys(("means", "expensive", "indices", "rare"), "statistics"),
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}")
    parts = parser.parse_args().parts or PARTS
    if unknown := set(parts) - set(PARTS):
        parser.error(f"unknown part {min(unknown)}; choose from {', '.join(PARTS)}")
    # Numerical libraries read their thread limits on import, so the parts are imported afterwards.
    os.environ.update(ONE_THREAD_ENVIRONMENT)
    for part in parts:
        print(f"\n{part}", flush=True)
        module = import_module(f"benchmarks.{PARTS[part]}")
        getattr(module, part)()


if __name__ == "__main__":
    main()
