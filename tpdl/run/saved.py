"""The saved model: JSON and safetensors only, so opening one runs none of its author's code."""

import json
import logging
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr
from safetensors import SafetensorError
from safetensors.numpy import load_file, save_file

from tpdl.data.aligned import Aligned
from tpdl.data.gaps import warn_of_absent_steps, warn_of_gaps
from tpdl.errors import TpdlError
from tpdl.io.datafile import DataFile, parse_period, read_data_file
from tpdl.io.writer import variable_attrs
from tpdl.models.base import Model
from tpdl.run.domain import Domain
from tpdl.schema import parse
from tpdl.version import __version__

log = logging.getLogger(__name__)

FORMAT_VERSION = 1


def write_manifest(
    folder: Path, domain: Domain, data: DataFile, members: int, run: dict[str, Any]
) -> None:
    """Complete a model folder that already holds its members."""
    record, arrays = domain.flatten()
    save_file(arrays, folder / "domain.safetensors")
    sources = {name: data.predictors[name] for name in domain.inputs}
    predictors_only = DataFile(
        step=data.step, period=data.period, region=data.region, predictors=sources
    )
    manifest = {
        "format_version": FORMAT_VERSION,
        "run": run,
        "members": members,
        "domain": record,
        "data": predictors_only.model_dump(mode="json", exclude_none=True, exclude_defaults=True),
    }
    (folder / "model.json").write_text(json.dumps(manifest, indent=1), encoding="utf-8")


def member_folder(folder: Path, number: int) -> Path:
    return folder / f"member-{number}"


def load(run: str | os.PathLike[str]) -> "SavedModel":
    """Open the model of a finished run, given the run's folder or its `model` folder."""
    path = Path(run).expanduser()
    folder = next((f for f in (path / "model", path) if (f / "model.json").is_file()), None)
    if folder is None:
        raise TpdlError(
            f"{path} is not a finished tpdl run: it has no model/model.json. Give the folder that"
            " was 'out' in 'tpdl train'."
        )
    try:
        manifest = json.loads((folder / "model.json").read_text(encoding="utf-8"))
        if manifest["format_version"] != FORMAT_VERSION:
            raise TpdlError(
                f"{folder} has model format {manifest['format_version']}, and tpdl {__version__}"
                f" reads format {FORMAT_VERSION}. Upgrade tpdl."
            )
        return SavedModel(
            manifest["run"],
            Domain.unflatten(manifest["domain"], load_file(folder / "domain.safetensors")),
            [Model.load(member_folder(folder, n)) for n in range(manifest["members"])],
            parse(DataFile, manifest["data"], str(folder / "model.json")),
        )
    except TpdlError:
        raise
    except (OSError, ValueError, KeyError, TypeError, RuntimeError, SafetensorError) as error:
        raise TpdlError(
            f"{folder} is damaged or incomplete ({type(error).__name__}: {error}). Copy the run"
            " again, or train again."
        ) from None


class SavedModel:
    """A trained model, from `tpdl.load`. Its public method is `predict`."""

    def __init__(
        self, run: dict[str, Any], domain: Domain, members: list[Model], data: DataFile
    ) -> None:
        self.run, self.domain, self.members, self.data = run, domain, members, data

    def predict(
        self,
        data: str | os.PathLike[str] | None = None,
        period: Sequence[Any] | None = None,
        device: str = "auto",
    ) -> xr.Dataset:
        """The targets on the model's grid, in memory; an ensemble adds `TARGET_spread`.

        Args:
            data: A data file with the model's predictors. Default: those that it was trained on.
            period: The first and last date. Default: the data file's period, or else every step
                that the predictors share.
            device: `auto`, `cpu`, `cuda` or `cuda:N`.
        """
        aligned = self.open(data, period)
        variables = self.variables()
        shape = (len(aligned.times), *aligned.grid.shape)
        arrays = {name: np.empty(shape, np.float32) for name in variables}
        for times, fields in self.stream(aligned, device):
            for name, field in fields.items():
                arrays[name][aligned.times.get_indexer(times)] = field
        axes = {
            "time": aligned.times.rename("time"),
            "lat": ("lat", aligned.grid.lat, {"units": "degrees_north"}),
            "lon": ("lon", aligned.grid.lon, {"units": "degrees_east"}),
        }
        labelled = {name: (tuple(axes), arrays[name], variables[name]) for name in variables}
        return xr.Dataset(labelled, axes, run_attrs(self.run, self.domain.targets))

    def open(self, data: str | os.PathLike[str] | None, period: Sequence[Any] | None) -> Aligned:
        """The predictors, lazily."""
        sources = self.data if data is None else read_data_file(Path(data))
        if period is not None:
            sources = sources.model_copy(update={"period": parse_period(period)})
        aligned = self.domain.align(sources)
        warn_of_absent_steps(aligned, sources.period)
        unseen = sorted(set(aligned.times.month) - set(self.run["months"]))
        if unseen:
            log.warning(
                "The model saw no data of the calendar months %s; it extrapolates there.",
                ", ".join(map(str, unseen)),
            )
        return aligned

    def variables(self) -> dict[str, dict[str, Any]]:
        """The attributes of each output variable."""
        variables = {}
        for target in self.domain.targets:
            variables[target] = attrs = variable_attrs(target)
            if len(self.members) > 1:
                attrs["ancillary_variables"] = f"{target}_spread"
                variables[f"{target}_spread"] = {
                    "units": "K" if attrs["units"] == "degC" else attrs["units"],
                    "long_name": f"standard deviation of {attrs['long_name']} between folds",
                    "comment": "How much the folds' models disagree. It is smaller than the error;"
                    " see the run's held-out scores for that.",
                }
        return variables

    def stream(
        self, data: Aligned, device: str
    ) -> Iterator[tuple[pd.DatetimeIndex, dict[str, np.ndarray]]]:
        """Predictions of a few steps at a time."""
        device = choose_device(device)
        for part in _loaded_slabs(data):
            members = [member.predict(part, device) for member in self.members]
            fields = {}
            for target in data.targets:
                fields[target], spread = _mean_and_spread(np.stack([m[target] for m in members]))
                if len(members) > 1:
                    fields[f"{target}_spread"] = spread
            yield part.times, fields


def run_attrs(run: dict[str, Any], targets: Sequence[str]) -> dict[str, str]:
    """Global attributes that name the run behind a file."""
    return {
        "title": f"{', '.join(targets)} downscaled by tpdl with the model {run['model']}",
        "source": f"tpdl {__version__}, model {run['model']}, run {run['name']} ({run['id']})",
        "tpdl_run": run["name"],
        "tpdl_run_id": run["id"],
    }


def choose_device(device: str) -> str:
    if device == "auto":
        return "cuda" if torch.cuda.is_available() else "cpu"
    try:
        torch.zeros(1, device=device)
    except (RuntimeError, AssertionError):
        raise TpdlError(f"There is no device '{device}' here. Use device=auto or cpu.") from None
    return device


def _loaded_slabs(data: Aligned) -> Iterator[Aligned]:
    """Coarse predictors are read a year at a time, which suits how their files are chunked."""
    for year in data.years().values():
        loaded = year.load()
        warn_of_gaps(loaded)
        yield from map(loaded.take, loaded.slabs())


def _mean_and_spread(members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Over the first axis, among the members that have a value."""
    count = np.isfinite(members).sum(0)
    mean = np.nansum(members, 0, np.float64) / np.where(count > 0, count, np.nan)
    squares = sum(np.nan_to_num(member - mean) ** 2 for member in members)
    spread = np.sqrt(squares / np.where(count > 1, count - 1, np.nan))
    return mean.astype(np.float32), spread.astype(np.float32)
