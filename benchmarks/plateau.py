"""Time and peak memory of training and inference on the whole plateau's 469 x 1339 cells.

    python benchmarks/plateau.py [OUT]

The reference is TPMFD's twelve monthly means of 2020, from the folder TPDL_DATA, and the predictor
is their mean on half-degree cells.
"""

import resource
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import yaml
from accuracy import DATA

import tpdl
from tpdl.geo.grid import Grid
from tpdl.geo.regrid import conservative


def main(out: str = "runs/plateau") -> None:
    folder, reference = Path(out), (DATA / "plateau" / "prcp_monthly_2020.nc").resolve()
    folder.mkdir(parents=True)
    half_degree = Grid(np.arange(25.75, 41.5, 0.5), np.arange(61.25, 106, 0.5))
    coarse = conservative(tpdl.open_grid(reference, step="month"), half_degree)
    coarse.drop_attrs().assign_attrs(units="mm/day").to_netcdf(folder / "coarse.nc")
    sources = {
        "step": "month",
        "predictors": {"coarse": "coarse.nc"},
        "reference": {"prcp": str(reference)},
        "dem": str(reference.with_name("dem.nc")),
    }
    (folder / "data.yaml").write_text(yaml.safe_dump(sources), encoding="utf-8")

    split = ["split=blocks", "split.length=1", "split.k=4", "split.fold=0"]
    for command in (
        ["train", "data.file=data.yaml", *split, "trainer.max_steps=300", "out=run"],
        ["infer", "run=run"],
    ):
        start = time.perf_counter()
        subprocess.run([sys.executable, "-m", "tpdl", *command], cwd=folder, check=True)
        peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 2**20
        print(f"{command[0]}: {time.perf_counter() - start:.0f} s; peak so far {peak:.1f} GiB")


if __name__ == "__main__":
    main(*sys.argv[1:])
