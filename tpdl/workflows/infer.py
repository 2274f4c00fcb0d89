"""`tpdl infer`: run a saved model over its predictors and write one NetCDF file a year."""

import logging
from pathlib import Path
from typing import Any

import netCDF4
from pydantic import Field
from tqdm.auto import tqdm

from tpdl.errors import TpdlError
from tpdl.io.writer import GridWriter
from tpdl.run.saved import choose_device, load, run_attrs
from tpdl.schema import Settings, parse

log = logging.getLogger(__name__)


class InferData(Settings):
    file: str | None = None
    period: Any = None


class InferSettings(Settings):
    run: str = Field(min_length=1)
    out: str | None = None
    data: InferData = InferData()
    device: str = "auto"


def infer(config: dict[str, Any]) -> list[Path]:
    """Run a composed config, and return the files written."""
    if config.get("run") is None:
        raise TpdlError("Say which run to use, as in: tpdl infer run=runs/tibet out=netcdf")
    settings = parse(InferSettings, config, "config")
    model, device = load(settings.run), choose_device(settings.device)
    data = model.open(settings.data.file, settings.data.period)
    out = Path(settings.out or Path(settings.run) / "netcdf").expanduser()
    years = data.years()
    files = {year: out / f"{'_'.join(data.targets)}_{year}.nc" for year in years}
    _check_out(out, list(files.values()), model.run["id"], Path(settings.run).expanduser())

    out.mkdir(parents=True, exist_ok=True)
    attrs = run_attrs(model.run, data.targets)
    with tqdm(total=len(data.times), desc="Predicting", unit=data.step) as bar:
        for year, file in files.items():
            with GridWriter(file, data.grid, data.step, model.variables(), attrs) as writer:
                for times, fields in model.stream(years[year], device):
                    writer.append(times, fields)
                    bar.update(len(times))
    first, last = data.times[0].date(), data.times[-1].date()
    log.info(
        "Wrote %s to %s as %d yearly file%s in %s",
        first,
        last,
        len(files),
        "s" * (len(files) > 1),
        out,
    )
    return list(files.values())


def _check_out(out: Path, files: list[Path], run_id: str, run: Path) -> None:
    """More years of the same run may join a folder; nothing is replaced, and no runs are mixed."""
    if out.is_file():
        raise TpdlError(f"out={out} is a file. Give a folder: tpdl writes one file a year.")
    for file in sorted(out.glob("*.nc")):
        if _run_of(file) not in (None, run_id):
            raise TpdlError(
                f"out={out} holds {file.name} from another run than {run}. Give a new folder."
            )
    if taken := [file.name for file in files if file.exists()]:
        others = f" and {len(taken) - 1} later years" if len(taken) > 1 else ""
        raise TpdlError(
            f"out={out} already holds {taken[0]}{others}, and tpdl overwrites nothing. Give a new"
            " folder, or choose the missing years with data.period=[FIRST,LAST]."
        )


def _run_of(file: Path) -> str | None:
    try:
        with netCDF4.Dataset(file) as dataset:
            return getattr(dataset, "tpdl_run_id", None)
    except OSError:
        return None
