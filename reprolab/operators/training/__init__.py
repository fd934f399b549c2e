"""Train a neural operator's core with Lightning, and keep the weights that validate best.

The core is the network between the fixed encoder and decoder, so it trains on encoded samples. The
spec (a study's YAML settings) chooses one of two optimizers:

- Full-batch L-BFGS (Liu and Nocedal, Math. Program. 45, 1989), which stops early when the
  validation error no longer falls.
- AdamW (Loshchilov and Hutter, ICLR 2019) on minibatches, with the one-cycle learning rate schedule
  of Smith and Topin (arXiv:1708.07120).

A *step* is one update by AdamW, or one iteration of L-BFGS. A Lightning *batch* is one step of
AdamW, or several of L-BFGS. A Lightning *epoch* is all the batches between two validations.

- `fit` runs a training. Start reading there.
- `trainer` sets up Lightning's Trainer, and `step_logger` is its logger.
- `module` is the LightningModule, and `sampler` draws its batches.
- `batch` holds what a further term of the loss sees, and `terms` adds such terms up.
- `checkpoints` lets a killed training resume.
- `user_loss` and `user_callbacks` run the user's own files.
"""
