"""Speed and scaling, as ratios within one run: `./run python -m benchmarks`."""
