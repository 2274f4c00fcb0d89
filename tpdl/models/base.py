"""What every model offers, and how one is found by its name."""

import json
import pkgutil
from abc import ABC, abstractmethod
from importlib import import_module
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np

import tpdl.models
from tpdl.data.aligned import Aligned
from tpdl.errors import TpdlError
from tpdl.models.training import Training
from tpdl.schema import Settings, parse, suggest


class ModelSettings(Settings):
    name: str


class Model(ABC):
    """A method that maps aligned predictors to targets.

    A new one is a module `tpdl/models/NAME.py` that sets `MODEL`, and `conf/model/NAME.yaml`.

    Attributes:
        final_is_ensemble: The saved model is the folds' models, not a refit on everything.
        summary: What a fit found out about itself, as plain values for `scores.json`.
    """

    settings_type: ClassVar[type[ModelSettings]] = ModelSettings
    final_is_ensemble: ClassVar[bool] = False

    def __init__(self, settings: ModelSettings) -> None:
        self.settings = settings
        self.summary: dict[str, Any] = {}

    def can_predict(self, data: Aligned, target: str) -> bool:
        return True

    def settled(self, data: Aligned) -> Self:
        """This model with its choices of method made for `data`, so that all fits make the same."""
        return self

    def baselines(self) -> dict[str, dict[str, Any]]:
        """The settings of the models to score beside this one."""
        return {"bilinear": {"name": "bilinear"}, "delta": {"name": "delta"}}

    @abstractmethod
    def fit(self, data: Aligned, training: Training) -> None:
        """Learn from all of `data`, which is loaded and holds nothing that is held out."""

    @abstractmethod
    def predict(self, data: Aligned, device: str) -> dict[str, np.ndarray]:
        """Each target as `(time, lat, lon)` in tpdl's units, NaN where it cannot be known."""

    @abstractmethod
    def write_state(self, folder: Path) -> None: ...

    @abstractmethod
    def read_state(self, folder: Path) -> None: ...

    def save(self, folder: Path) -> None:
        folder.mkdir(parents=True)
        record = {"settings": self.settings.model_dump(mode="json"), "summary": self.summary}
        self.write_state(folder)
        (folder / "member.json").write_text(json.dumps(record, indent=1), encoding="utf-8")

    @staticmethod
    def load(folder: Path) -> "Model":
        record = json.loads((folder / "member.json").read_text(encoding="utf-8"))
        model = build_model(record["settings"], str(folder))
        model.summary = record["summary"]
        model.read_state(folder)
        return model

    def fresh(self) -> Self:
        """An unfitted model with the same settings."""
        return type(self)(self.settings)


def build_model(values: dict[str, Any], where: str = "model") -> Model:
    """An unfitted model. Only tpdl's own modules are searched: a saved run names no other code."""
    name = str(values.get("name"))
    modules = [module.name for module in pkgutil.iter_modules(tpdl.models.__path__)]
    if name not in modules or not hasattr(import_module(f"tpdl.models.{name}"), "MODEL"):
        known = [m for m in modules if hasattr(import_module(f"tpdl.models.{m}"), "MODEL")]
        raise TpdlError(f"{where}: there is no model '{name}'. {suggest(name, known)}")
    kind: type[Model] = import_module(f"tpdl.models.{name}").MODEL
    return kind(parse(kind.settings_type, values, where))
