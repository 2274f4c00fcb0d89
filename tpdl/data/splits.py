"""Dividing time steps into folds."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from pydantic import Field, field_validator

from tpdl.errors import TpdlError
from tpdl.io.datafile import parse_period
from tpdl.schema import Settings, parse, suggest


@dataclass(frozen=True)
class Fold:
    """Positions on the time axis to train on and to hold out."""

    number: int
    train: np.ndarray
    test: np.ndarray


class Split(Settings):
    """A rule that gives each step a fold; a negative one always trains."""

    remedy: ClassVar[str]

    name: str
    fold: int | None = Field(None, ge=0)

    def count(self) -> int:
        raise NotImplementedError

    def assign(self, times: pd.DatetimeIndex) -> np.ndarray:
        raise NotImplementedError

    def folds(self, times: pd.DatetimeIndex) -> list[Fold]:
        if self.fold is not None and self.fold >= self.count():
            raise TpdlError(
                f"split.fold={self.fold} does not exist: folds run from 0 to {self.count() - 1}."
            )
        labels = self.assign(times)
        numbers = range(self.count()) if self.fold is None else [self.fold]
        folds = [Fold(n, np.flatnonzero(labels != n), np.flatnonzero(labels == n)) for n in numbers]
        for fold in folds:
            if not (fold.train.size and fold.test.size):
                raise TpdlError(
                    f"split={self.name} leaves fold {fold.number} nothing to"
                    f" {'hold out' if fold.train.size else 'train on'}: the sources share"
                    f" {len(times)} steps from {times[0]:%Y-%m-%d} to {times[-1]:%Y-%m-%d}."
                    f" {self.remedy}"
                )
        return folds


class Years(Split):
    """`k` runs of consecutive years; the first ones take a year more where they cannot be equal."""

    remedy = "Lower split.k, or use split=blocks for a short record."

    k: int = Field(ge=2)

    def count(self) -> int:
        return self.k

    def assign(self, times: pd.DatetimeIndex) -> np.ndarray:
        years = np.unique(times.year)
        if years.size < self.k:
            raise TpdlError(
                f"split=years needs at least split.k={self.k} years, but the sources share"
                f" {years.size} ({years[0]} to {years[-1]}). {self.remedy}"
            )
        first_years = [run[0] for run in np.array_split(years, self.k)]
        return np.searchsorted(first_years, times.year, side="right") - 1


class Blocks(Split):
    """Blocks of `length` steps, dealt to `k` folds in turn."""

    remedy = "Lower split.length or split.k."

    k: int = Field(ge=2)
    length: int = Field(ge=1)

    def count(self) -> int:
        return self.k

    def assign(self, times: pd.DatetimeIndex) -> np.ndarray:
        return np.arange(len(times)) // self.length % self.k


class Holdout(Split):
    """One test period, both ends included."""

    remedy = "Choose a split.test inside that period, and shorter than it."

    test: tuple[Any, Any]

    @field_validator("test", mode="before")
    @classmethod
    def _read_period(cls, value: Any) -> tuple[pd.Timestamp, pd.Timestamp]:
        if value is None:
            raise ValueError(
                "give the period to hold out, as in split.test=[2017-01-01,2020-12-31]"
            )
        return parse_period(value)

    def count(self) -> int:
        return 1

    def assign(self, times: pd.DatetimeIndex) -> np.ndarray:
        return np.where((times >= self.test[0]) & (times <= self.test[1]), 0, -1)


_SPLITS: dict[str, type[Split]] = {"years": Years, "blocks": Blocks, "holdout": Holdout}


def parse_split(values: dict[str, Any]) -> Split:
    name = str(values.get("name"))
    if name not in _SPLITS:
        raise TpdlError(f"There is no split '{name}'. {suggest(name, _SPLITS)}")
    return parse(_SPLITS[name], values, "split")


def validation_slice(steps: int, share: float) -> np.ndarray:
    """Which of the training steps to keep for choosing weights: short runs spread over all of them.

    Runs, since neighbouring days are too alike to judge each other; spread, so that every season
    takes part.
    """
    count = min(round(steps * share), steps - 1)
    chosen = np.zeros(steps, bool)
    if count > 0:
        length = int(np.clip(count // 12, 1, 10))
        runs = count // length
        starts = (np.arange(runs) + 0.5) * steps / runs - length / 2
        chosen[starts.astype(int)[:, None] + np.arange(length)] = True
    return chosen
