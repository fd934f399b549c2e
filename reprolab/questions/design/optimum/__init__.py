"""Minimizes a user's own objective over the design inputs of a PDE, with or without random inputs.

Read the modules in this order:

1. `variables` maps the optimizers' vector x to the design inputs, and `scenarios` numbers the
   samples of the random inputs.
2. `responses` solves a batch of scenarios at a design, and `checkpoints` stores such results.
3. `statistics` and `sample_average` turn the samples into the function that the optimizers see.
4. `search` minimizes that on more and more samples, with `sample_selection`, `predictor_choice` and
   `trust_region`.
5. `validation`, `discretization` and `shapes` check the result, and `procedure` joins it all.
6. `result`, `verdict`, `shape_verdict`, `cautions`, `chapter` and `exporting` present it.
"""
