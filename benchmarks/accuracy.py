"""Held-out RMSE of the default networks on real data, through the `tpdl train` command.

    python benchmarks/accuracy.py [OUT] [CASE ...]

A case is DATA-MODEL, such as tibet-cnn; the default is all of them, one after another, in about an
hour. The data comes from the folder TPDL_DATA. Training is limited by time, so leave the machine
alone meanwhile. The exit status is 1 if a case misses its target.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

DATA = Path(os.environ.get("TPDL_DATA", Path(__file__).parents[2] / "shared" / "data"))

SETUPS = {
    "tibet": "target=prcp model.conserve=true split=blocks split.k=5 split.length=7 split.fold=0"
    " trainer.max_time=00:00:10:00",
    "java": "target=prcp split=holdout split.test=[2017-01-01,2020-12-31]"
    " trainer.max_time=00:00:05:00",
    "iberia": "target=temp split=holdout split.test=[1997-12-01,2002-02-28]"
    " trainer.max_time=00:00:05:00",
}
TARGETS = {
    "tibet-cnn": 1.17,
    "tibet-afno": 1.22,
    "java-cnn": 1.78,
    "iberia-afno": 1.47,
    "tibet-vit": None,
    "java-vit": None,
    "iberia-vit": None,
}


def measure(case: str, out: Path) -> tuple[dict[str, float], int]:
    """The RMSE of the model and its baselines, and the training steps that fitted in the time."""
    data, model = case.split("-")
    settings = [f"data.file={DATA / data / 'data.yaml'}", f"model={model}", *SETUPS[data].split()]
    subprocess.run([sys.executable, "-m", "tpdl", "train", *settings, f"out={out}"], check=True)
    scores = json.loads((out / "scores.json").read_text())
    (target,) = scores["targets"].values()
    errors = {name: row["rmse"] for name, row in target["pooled"].items()}
    return errors, scores["folds"]["0"]["fit"]["steps"]


def main(out: str = "runs/accuracy", *cases: str) -> int:
    lines, missed = [], False
    for case in cases or TARGETS:
        errors, steps = measure(case, Path(out) / case)
        target = TARGETS.get(case)
        miss = target is not None and errors["model"] > target
        missed |= miss
        verdict = "no target" if target is None else f"{'MISSED' if miss else 'met'} {target}"
        listed = ", ".join(f"{name} {error:.3f}" for name, error in errors.items())
        lines.append(f"{case}: {listed}; {steps} steps; {verdict}")
    print("", *lines, sep="\n")
    return int(missed)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
