"""The Lightning module that trains any of the networks."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor, nn

from tpdl.data.tiles import Tiles
from tpdl.models.correction import corrected
from tpdl.models.physical import never_negative
from tpdl.nets.conservation import conserve
from tpdl.nets.downscaler import Downscaler

# Looking at the loss makes the host wait for the device, so it is done only now and then.
_CHECK_EVERY = 20
# Nothing can be learnt by heart at first, so the jitter grows over this many passes.
_JITTER_PASSES = 10


class Learner(pl.LightningModule):
    """Minimises the squared error in physical units; in log space rain would come out too dry.

    A running average of the weights is validated after each epoch and at the end. `best` is the
    average that did best, or the last one if there is no validation slice.

    Args:
        error_scales: Each target's typical baseline error, which makes their losses comparable.
        patience: Validations without a new best after which to stop.
    """

    healthy: Tensor

    def __init__(
        self,
        net: Downscaler,
        targets: Sequence[str],
        error_scales: Sequence[float],
        weight_decay: float,
        jitter: float,
        patience: int | None,
    ) -> None:
        super().__init__()
        self.net = net
        self.average = copy.deepcopy(net).requires_grad_(False).eval()
        self.best = copy.deepcopy(self.average)
        self.targets, self.error_scales = targets, error_scales
        self.weight_decay, self.jitter, self.patience = weight_decay, jitter, patience
        self.register_buffer("healthy", torch.tensor(True))
        self.record: dict[str, Any] = {"steps": 0, "best_step": 0, "validation_loss": []}
        self.validation_sums: list[Tensor] = []

    # Lightning carries the state, and so this record, back from its worker processes.
    def get_extra_state(self) -> dict[str, Any]:
        return self.record

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.record = state

    def squared_error(self, net: nn.Module, tiles: Tiles) -> Tensor:
        """The mean weighted squared error, with masked values counted as no error."""
        assert tiles.reference is not None and tiles.scored is not None
        fields = corrected(net, tiles, self.targets)
        losses = []
        with torch.autocast(fields.device.type, enabled=False):
            for k, target in enumerate(self.targets):
                field = fields[:, k]
                if never_negative(target):
                    # The gradient passes through the floor, so a cell stuck at zero can recover.
                    field = field + (field.relu() - field).detach()
                if k in tiles.cells:
                    field = conserve(
                        field, tiles.valid[:, k], tiles.cells[k], never_negative(target)
                    )
                error = (field - tiles.reference[:, k]) / self.error_scales[k]
                losses.append((error.square() * tiles.scored[:, k]).mean())
        return torch.stack(losses).mean()

    def training_step(self, tiles: Tiles, index: int) -> Tensor:
        passes = self.global_step / self.trainer.datamodule.batches_per_pass  # type: ignore[attr-defined]
        self.net.jitter = self.jitter * min(1, passes / _JITTER_PASSES)
        loss = self.squared_error(self.net, tiles)
        self.healthy &= loss.isfinite()
        self.log("training_loss", loss, batch_size=len(tiles.inputs))
        return loss

    def on_train_batch_end(self, outputs: Any, batch: Any, index: int) -> None:
        # The average reaches back over about the last tenth of the steps, however many there are.
        share = min(1.0, 9 / (8 + self.global_step))
        with torch.no_grad():
            torch._foreach_lerp_(
                list(self.average.parameters()), list(self.net.parameters()), share
            )
        if index % _CHECK_EVERY == 0:
            sick = self.trainer.strategy.reduce_boolean_decision(not self.healthy, all=False)
            if sick:
                self.healthy.fill_(False)
                self.trainer.should_stop = True

    def validation_step(self, tiles: Tiles, index: int) -> None:
        assert tiles.scored is not None
        sums = torch.stack([self.squared_error(self.average, tiles), tiles.scored.mean()])
        self.validation_sums.append(sums * len(tiles.inputs))

    def on_validation_epoch_end(self) -> None:
        if self.trainer.sanity_checking:
            self.validation_sums.clear()
        else:
            self.log("validation_loss", self._judge())

    def on_train_end(self) -> None:
        self.record["steps"] = self.global_step
        losses = self.record["validation_loss"]
        if losses and losses[-1][0] == self.global_step:
            return
        # Lightning does not validate when a step limit falls inside an epoch.
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        with torch.no_grad(), self.trainer.precision_plugin.forward_context():
            for index, windows in enumerate(data.validation):
                self.validation_step(data.transfer_batch_to_device(windows, self.device), index)
        if self.validation_sums:
            self._judge()
        else:
            self._keep_average()

    def _judge(self) -> float:
        error, weight = torch.stack(self.validation_sums).sum(0).tolist()
        self.validation_sums.clear()
        loss = self.trainer.strategy.broadcast(error / max(weight, 1e-9))
        if not math.isfinite(loss):
            self.healthy.fill_(False)
        history = self.record["validation_loss"]
        if all(loss <= earlier for _, earlier in history):
            self._keep_average()
        history.append((self.global_step, loss))
        waited = sum(step > self.record["best_step"] for step, _ in history)
        if self.patience and waited >= self.patience:
            self.trainer.should_stop = True
        return loss

    def _keep_average(self) -> None:
        self.best.load_state_dict(self.average.state_dict())
        self.record["best_step"] = self.global_step

    def configure_optimizers(self) -> torch.optim.Optimizer:
        parameters = list(self.net.parameters())
        groups = [
            {"params": [p for p in parameters if p.ndim > 1], "weight_decay": self.weight_decay},
            {"params": [p for p in parameters if p.ndim <= 1], "weight_decay": 0.0},
        ]
        return torch.optim.AdamW(groups, betas=(0.9, 0.99), foreach=True)
