"""Markov chain Monte Carlo (MCMC) for a posterior with a Gaussian prior and Gaussian noise.

This package knows nothing of finite elements or neural networks. It sees a problem only through
the protocols in `target.py`, and its entry point is `procedure.sample_posterior`. The *surrogate*
is an optional fast approximation of the model, with which delayed acceptance screens proposals.

| Module | Contents |
| --- | --- |
| `procedure`, `warm_up` | The order of the stages, the choice of sampler, and when to stop |
| `runner`, `segments` | Running the chains in cached pieces, so that sampling can resume |
| `laplace`, `subspace` | The posterior's modes, and the directions that the data inform |
| `kernels`, `hamiltonian` | The transitions: Hamiltonian Monte Carlo and delayed acceptance |
| `adaptation`, `discrepancy` | What the warm-up fits: a preconditioner, and the surrogate's error |
| `exact_step_schedule` | How often delayed acceptance adds a step that ignores the surrogate |
| `screening` | Whether a reduced corrector tests the surrogate's proposals before the solves do |
| `diagnostics`, `tails` | Convergence diagnostics, and means that depend on a long tail |
"""
