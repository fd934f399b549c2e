"""One module for each command, with its `main`."""

PHASES = ("plan", "data", "train", "evaluate", "optimize", "propagate", "infer", "report")
