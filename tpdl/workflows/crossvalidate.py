"""Fitting a model and its baselines fold by fold, and collecting what they predict out of fold."""

import logging
from collections.abc import Callable, Sequence

import numpy as np
from tqdm.auto import tqdm

from tpdl.data.aligned import Aligned
from tpdl.data.splits import Fold
from tpdl.models.base import Model, build_model
from tpdl.models.training import Training
from tpdl.run.folder import RunFolder

log = logging.getLogger(__name__)

MODEL_STAGE = "model"


class HeldOut:
    """Out-of-fold predictions, kept on disk since each is as large as the reference.

    Attributes:
        steps: The held-out positions on the time axis, in order.
        folds: The fold of each.
        fields: By target and then by stage or baseline, `(held-out step, lat, lon)`.
        summaries: By fold, what the model's fit reported.
    """

    def __init__(self, data: Aligned, folds: Sequence[Fold], folder: RunFolder) -> None:
        labels = np.full(len(data.times), -1)
        for fold in folds:
            labels[fold.test] = fold.number
        self.steps = np.flatnonzero(labels >= 0)
        self.folds = labels[self.steps]
        self.fields: dict[str, dict[str, np.ndarray]] = {target: {} for target in data.targets}
        self.summaries: dict[int, dict] = {}
        self._shape, self._scratch = (self.steps.size, *data.grid.shape), folder.work

    def store(self, stage: str, steps: np.ndarray, fields: dict[str, np.ndarray]) -> None:
        for target, field in fields.items():
            if stage not in self.fields[target]:
                file = self._scratch / f"{target}-{stage}.float32"
                self.fields[target][stage] = np.memmap(file, np.float32, "w+", shape=self._shape)
            self.fields[target][stage][np.searchsorted(self.steps, steps)] = field


def cross_validate(
    model: Model,
    data: Aligned,
    folds: Sequence[Fold],
    training: Callable[[int], Training],
    folder: RunFolder,
) -> HeldOut:
    """A fit is handed its fold's training steps alone, and a prediction no reference at all."""
    heldout = HeldOut(data, folds, folder)
    for fold in folds:
        settings = training(fold.number)
        seen = data.take(fold.train)
        fitted = folder.finished_fold(fold.number)
        if fitted is None:
            fitted = model.fresh()
            fitted.fit(seen, settings)
            if model.final_is_ensemble:
                folder.keep_fold(fold.number, fitted)
        else:
            log.info("Fold %d is already trained.", fold.number)
        heldout.summaries[fold.number] = fitted.summary
        stages = {MODEL_STAGE: fitted}
        for name, values in model.baselines().items():
            stages[name] = build_model(values)
            stages[name].fit(seen, settings)
        del seen

        unseen, device = data.without_reference().take(fold.test), settings.device()
        label = f"Predicting fold {fold.number}"
        for slab in tqdm(list(unseen.slabs()), label, delay=2, leave=False):
            part = unseen.take(slab)
            for name, stage in stages.items():
                heldout.store(name, fold.test[slab], stage.predict(part, device))
        del fitted, stages
    return heldout
