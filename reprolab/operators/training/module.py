"""The LightningModule: one optimizer step, one validation, and the record of the best weights."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import lightning
import torch
from torch import Tensor, nn

from reprolab.base.arrays import Array
from reprolab.errors import warn
from reprolab.operators.flat_parameters import FlatParameters
from reprolab.operators.loss import RelativeLoss
from reprolab.operators.training.batch import Batch
from reprolab.operators.training.sampler import LBFGS_STEPS_PER_BATCH, Selection
from reprolab.operators.training.terms import FurtherTerms, are_finite, term_error
from reprolab.operators.weights import weights_of
from reprolab.spec.sections.optimizer import AdamW, Lbfgs

# A choice that leaves line searches ample room, so that only the iterations limit a batch.
_LBFGS_MAX_EVALUATIONS_PER_ITERATION = 10
# torch's L-BFGS skips a curvature update below a fixed size (1e-10), which a small loss would
# reach. This factor gives a relative error of 1% the loss 1.
_LBFGS_LOSS_SCALE = 1e4
# AdamW's gradients are clipped to this norm, which is a choice. Without clipping, one hard batch at
# the peak learning rate can raise the loss so much that earlier progress is lost.
_MAX_GRADIENT_NORM = 0.01

type ProgressCallback = Callable[[float], None]  # it is given the fraction of the work that is done


@dataclass
class History:
    """The learning curve so far, and the weights that have validated best."""

    curve: list[tuple[int, float, float]] = field(default_factory=list)  # as `TrainingResult.curve`
    best_weights: dict[str, Array] = field(default_factory=dict)
    best_score: float = math.inf  # see `TrainingModule._score`
    best_error: float = math.inf
    best_step: int = 0


class TrainingModule(lightning.LightningModule):
    """Tell Lightning how to optimize and validate a core. Callbacks get this as `pl_module`.

    Attributes
    ----------
    core
        The network that is trained.
    step
        The number of optimizer steps so far. Lightning's `global_step` counts batches instead.
    """

    def __init__(
        self,
        core: nn.Module,
        loss: RelativeLoss,
        settings: Lbfgs | AdamW,
        further: FurtherTerms | None,
        report_progress: ProgressCallback,
    ) -> None:
        super().__init__()
        self.core = core
        self.loss = loss
        self.settings = settings
        self.further = further
        self.step = 0
        self.history = History()
        # A copy of this module shares a lambda, whereas it would copy a bound method's object.
        self._report_step = lambda step: report_progress(step / (settings.steps + 1))
        self._flat_parameters: FlatParameters | None = None
        self._selection = Selection(None, None)  # of the current batch
        self._first_loss: float | None = None  # of the current batch, if there are further terms
        self._modes: list[bool] = []  # whether each submodule was in training mode

    def forward(self, x: Tensor) -> Any:
        return self.core(x)

    def configure_optimizers(self) -> Any:
        if isinstance(self.settings, Lbfgs):
            return self._configure_lbfgs(self.settings)
        return self._configure_adamw(self.settings)

    def _configure_lbfgs(self, settings: Lbfgs) -> torch.optim.LBFGS:
        parameters = list(self.parameters())
        if all(parameter.dtype == torch.float32 for parameter in parameters):
            # The parameters become views of one vector, which L-BFGS updates as a whole.
            self._flat_parameters = FlatParameters(parameters)
            parameters = [self._flat_parameters.vector]
        # The tolerances are all but switched off, because validation decides when to stop.
        return torch.optim.LBFGS(
            parameters,
            max_iter=LBFGS_STEPS_PER_BATCH,
            max_eval=_LBFGS_MAX_EVALUATIONS_PER_ITERATION * LBFGS_STEPS_PER_BATCH,
            history_size=settings.history,
            line_search_fn="strong_wolfe",
            tolerance_grad=0,
            tolerance_change=1e-12,
        )

    def _configure_adamw(self, settings: AdamW) -> dict[str, Any]:
        has_complex_weights = any(parameter.is_complex() for parameter in self.parameters())
        optimizer = torch.optim.AdamW(
            self.parameters(),
            betas=(0.9, 0.99),
            eps=1e-12,  # below torch's default, since the gradients of a small loss are small too
            weight_decay=settings.weight_decay,
            fused=None if has_complex_weights else True,  # the fused kernel takes real numbers only
        )
        schedule = torch.optim.lr_scheduler.OneCycleLR(
            optimizer, settings.learning_rate, settings.steps
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_train_start(self) -> None:
        self._report_step(self.step)  # so that the estimate of the time left ignores the start-up

    def on_train_batch_start(self, batch: Selection, batch_idx: int) -> None:
        self._selection = batch
        self._first_loss = None
        if isinstance(self.settings, Lbfgs):
            self.trainer.optimizers[0].param_groups[0]["max_iter"] = self._steps_in_batch()

    def _steps_in_batch(self) -> int:
        if isinstance(self.settings, AdamW):
            return 1
        return min(LBFGS_STEPS_PER_BATCH, self.settings.steps - self.step)

    def training_step(self, batch: Selection) -> Tensor:
        loss, predicted = self._main_loss()
        if self.further:
            loss = self._with_further_terms(self.further, loss, predicted)
        return _LBFGS_LOSS_SCALE * loss if isinstance(self.settings, Lbfgs) else loss

    def _main_loss(self) -> tuple[Tensor, Tensor]:
        indices, normals = self._selection
        rows = slice(self.loss.training_count) if indices is None else indices
        return self.loss.forward(self.core, rows, normals)

    def _named_batch(
        self, further: FurtherTerms, predicted: Tensor, indices: Tensor | None
    ) -> Batch:
        if indices is None:
            indices = torch.arange(self.loss.training_count)
        return Batch(
            further.source,
            self.core,
            predicted,
            indices=indices,
            encoded_weights=self.loss.loss_weights[indices],
            step=self.step,
            draw=0 if isinstance(self.settings, Lbfgs) else self.step,
        )

    def _with_further_terms(self, further: FurtherTerms, loss: Tensor, predicted: Tensor) -> Tensor:
        """Add the terms. One that is not finite is an error, except within a line search."""
        failed = None
        if loss.isfinite():  # else the network itself has diverged, and no term is to blame
            batch = self._named_batch(further, predicted, self._selection.indices)
            loss, failed = further.add_to(loss, batch)
        if self._first_loss is None:  # Later evaluations in a batch are L-BFGS's trial points.
            if failed:
                raise term_error(failed, f"is {loss.item()} at step {self.step}")
            self._first_loss = loss.item()
        elif not loss.isfinite() and math.isfinite(self._first_loss):
            if location := getattr(failed, "location", None):
                warn(
                    f"{location}: loss(batch) was not finite at some trial points of L-BFGS, which "
                    "took shorter steps there. Training may have stalled."
                )
            # torch's line search cannot step back from a NaN, but does from a greater loss.
            return loss.new_tensor(2 * abs(self._first_loss) + 1, requires_grad=True)
        return loss

    def on_after_backward(self) -> None:
        further = self.further
        if further and not are_finite(weight.grad for weight in self.parameters()):
            self._blame_gradient(further)
        if self._flat_parameters is not None:
            self._flat_parameters.collect_gradients()

    @torch.enable_grad()
    def _blame_gradient(self, further: FurtherTerms) -> None:
        """Raise if a further term, and not a diverged network, gave a NaN in the gradient."""
        if self._main_loss()[0].isfinite() and (
            term := further.first_with_bad_gradient(
                lambda: self._named_batch(further, self._main_loss()[1], self._selection.indices)
            )
        ):
            raise term_error(term, f"has a gradient that is not finite at step {self.step}")

    def on_before_optimizer_step(self, optimizer: Any) -> None:
        if isinstance(self.settings, AdamW):
            nn.utils.clip_grad_norm_(self.parameters(), _MAX_GRADIENT_NORM)

    def optimizer_step(self, *arguments: Any, **keywords: Any) -> None:
        super().optimizer_step(*arguments, **keywords)
        self.step += self._steps_in_batch()
        if self.step == self.settings.steps:
            self.trainer.should_stop = True  # Lightning then validates, even within an epoch

    def on_validation_model_eval(self) -> None:
        self._modes = [module.training for module in self.modules()]
        self.eval()

    def on_validation_model_train(self) -> None:
        # Lightning would only restore the flags, and so bypass a core's own `train` method.
        self.train()
        for module, is_training in zip(self.modules(), self._modes, strict=False):
            module.training = is_training

    def validation_step(self, batch: Any) -> None:
        metrics = self.validate()
        if self.further:
            metrics |= {f"term_{name}": float(v) for name, v in self.further.last_values.items()}
        dtype = torch.float32 if self.device.type == "mps" else torch.float64
        for name, value in metrics.items():
            self.log(name, torch.tensor(value, dtype=dtype), batch_size=1, prog_bar=True)
        settings = self.settings
        if isinstance(settings, Lbfgs) and self.step - self.history.best_step >= settings.patience:
            self.trainer.should_stop = True

    def validate(self) -> dict[str, float]:
        """Extend the learning curve, keep the best weights, and return the errors in percent."""
        self._report_step(self.step)
        history = self.history
        self.core.eval()
        validation_error = self.loss.validation_error(self.core)
        training_error = self.loss.training_error(self.core)
        history.curve.append((self.step, training_error, validation_error))
        score = self._score(validation_error)
        if score < history.best_score:
            history.best_score = score
            history.best_error = validation_error
            history.best_step = self.step
            # Weights are stored in training mode, since they are loaded into a newly built core.
            history.best_weights = weights_of(self.core.train())
            self.core.eval()
        return {"loss_training": 100 * training_error, "loss_validation": 100 * validation_error}

    @torch.no_grad()
    def _score(self, validation_error: float) -> float:
        """Return what weights are chosen by: the error, with any terms that measure another one."""
        further = self.further
        terms = [term for term in further.terms if term.selects_weights] if further else []
        if not (further and terms and math.isfinite(validation_error)):
            return validation_error
        indices = torch.arange(self.loss.training_count, len(self.loss.x))
        predicted = self.loss.predict(self.core, indices)
        batch = self._named_batch(further, predicted, indices)
        return math.sqrt(validation_error**2 + sum(float(term(batch)) for term in terms))
