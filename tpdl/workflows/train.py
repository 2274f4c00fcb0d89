"""`tpdl train`: cross-validate, score, and save the final model."""

import json
import logging
import uuid
from contextlib import closing
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
from pydantic import Field

from tpdl.data.aligned import Aligned, align
from tpdl.data.gaps import warn_of_gaps, warn_of_uncovered_cells
from tpdl.data.splits import Fold, parse_split
from tpdl.errors import TpdlError
from tpdl.io.datafile import resolve_data
from tpdl.io.writer import GridWriter, variable_attrs
from tpdl.models.base import Model, build_model
from tpdl.models.training import Training
from tpdl.quantities import QUANTITIES
from tpdl.report.page import write_report
from tpdl.run.domain import Domain
from tpdl.run.folder import RunFolder
from tpdl.run.provenance import fingerprint, versions
from tpdl.run.saved import member_folder, run_attrs, write_manifest
from tpdl.schema import Settings, parse, suggest
from tpdl.scores.comparison import Comparison
from tpdl.workflows.crossvalidate import MODEL_STAGE, HeldOut, cross_validate
from tpdl.workflows.loggers import Loggers

log = logging.getLogger(__name__)

SCORES_FORMAT_VERSION = 1


class TrainSettings(Settings):
    out: str = Field(min_length=1)
    seed: int = Field(ge=0, lt=2**32)
    final: Literal["ensemble", "best"]
    data: dict[str, Any]
    target: dict[str, bool]
    model: dict[str, Any]
    split: dict[str, Any]
    trainer: dict[str, Any]
    logger: dict[str, Any]


def train(config: dict[str, Any]) -> Path:
    """Run a composed config, and return the run's folder."""
    settings = parse(TrainSettings, config, "config")
    targets = _targets(settings)
    model, split = build_model(settings.model), parse_split(settings.split)
    arguments = {key: value for key, value in settings.trainer.items() if value is not None}
    training = Training(settings.seed, arguments)
    training.check()
    sources = resolve_data(settings.data)

    with RunFolder(Path(settings.out).expanduser()) as folder:
        data = align(sources, targets)
        folds = split.folds(data.times)
        _check_targets(model, data)
        model = model.settled(data.take(min((fold.train for fold in folds), key=len)))
        data = data.load(progress=True)
        _describe(data, folds)

        run = {
            "name": folder.path.resolve().name,
            "id": uuid.uuid4().hex,
            "model": model.settings.name,
            "created": f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ}",
            "versions": versions(),
        }
        record = settings.model_dump() | {
            "model": model.settings.model_dump(),
            "trainer": arguments,
            "sources": sources.model_dump(mode="json", exclude_none=True, exclude_defaults=True),
            "fingerprint": fingerprint(data),
            "run": run,
        }
        folder.write_config(record)

        with closing(Loggers(settings.logger, folder.logs, record)) as loggers:

            def fold_training(number: int) -> Training:
                logger = partial(loggers.open, f"fold-{number}")
                seed = settings.seed + 1000 * number
                return replace(training, seed=seed, logger=logger, label=f"Training fold {number}")

            heldout = cross_validate(model, data, folds, fold_training, folder)
            log.info("Scoring the held-out steps.")
            comparisons = {
                target: Comparison(fields, data.reference[target], heldout.steps, heldout.folds)
                for target, fields in heldout.fields.items()
            }
            scores = _scores(comparisons, heldout, data, list(model.baselines()))
            loggers.log_scores(scores)

        saved = folder.work / "model"
        if model.final_is_ensemble:
            numbers = [f.number for f in folds] if settings.final == "ensemble" else [_best(scores)]
            for position, number in enumerate(numbers):
                folder.copy_fold(number, member_folder(saved, position))
            seen = [fold.train for fold in folds if fold.number in numbers]
        else:
            model.fit(data, training)
            model.save(member_folder(saved, 0))
            numbers, seen = [0], [np.arange(len(data.times))]
        months = sorted(set.intersection(*(data.observed_months(steps) for steps in seen)))
        write_manifest(saved, Domain.of(data), sources, len(numbers), run | {"months": months})

        _write_heldout(folder.work / "heldout.nc", heldout, data, run)
        (folder.work / "scores.json").write_text(json.dumps(scores, indent=1), encoding="utf-8")
        write_report(folder.work / "report.html", record, scores, comparisons, MODEL_STAGE)
        folder.finish()

    for target, entry in scores["targets"].items():
        errors = ", ".join(f"{name} {row['rmse']:.3f}" for name, row in entry["pooled"].items())
        log.info("Held-out RMSE of %s in %s: %s", target, entry["units"], errors)
    log.info("Report: %s", folder.path / "report.html")
    return folder.path


def _targets(settings: TrainSettings) -> list[str]:
    targets = [name for name, wanted in settings.target.items() if wanted]
    for name in targets or [""]:
        if name not in QUANTITIES:
            raise TpdlError(f"target: there is no quantity '{name}'. {suggest(name, QUANTITIES)}")
    return targets


def _check_targets(model: Model, data: Aligned) -> None:
    for target in data.targets:
        if data.background(target):
            continue
        lack = (
            f"No predictor ({', '.join(data.predictors)}) has the quantity '{target}', so it has no"
            " background"
        )
        remedy = f"If one is {QUANTITIES[target].long_name}, give it 'quantity: {target}'."
        if not model.can_predict(data, target):
            raise TpdlError(f"{lack} for model={model.settings.name} to work on. {remedy}")
        log.info("%s and starts from its climatology. %s", lack, remedy)


def _describe(data: Aligned, folds: list[Fold]) -> None:
    log.info(
        "%d %ss from %s to %s on %d x %d cells; %d fold%s.",
        *(len(data.times), data.step, data.times[0].date(), data.times[-1].date()),
        *(*data.grid.shape, len(folds), "s" * (len(folds) > 1)),
    )
    warn_of_gaps(data)
    warn_of_uncovered_cells(data)
    for fold in folds:
        if unseen := data.observed_months(fold.test) - data.observed_months(fold.train):
            log.warning(
                "Fold %d holds out the calendar months %s and never trains on them.",
                *(fold.number, sorted(unseen)),
            )


def _scores(
    comparisons: dict[str, Comparison], heldout: HeldOut, data: Aligned, baselines: list[str]
) -> dict[str, Any]:
    targets = {}
    for target, comparison in comparisons.items():
        present = [name for name in baselines if name in comparison.predictions]
        pooled = comparison.scores(present)
        if not pooled[MODEL_STAGE]["samples"]:
            raise TpdlError(
                f"The reference for '{target}' has no value at the held-out steps, so nothing can"
                " be scored. Look at its gaps with 'tpdl inspect', and choose another split."
            )
        single = len(heldout.summaries) == 1
        targets[target] = {
            "units": QUANTITIES[target].units,
            "background": data.background(target),
            "pooled": pooled,
            "folds": {
                str(n): pooled if single else comparison.scores(present, n)
                for n in heldout.summaries
            },
        }
    folds = {}
    for number, summary in heldout.summaries.items():
        times = data.times[heldout.steps[heldout.folds == number]]
        span = {"first": f"{times[0]:%Y-%m-%d}", "last": f"{times[-1]:%Y-%m-%d}"}
        folds[str(number)] = span | {"held_out_steps": len(times), "fit": summary}
    return {"format_version": SCORES_FORMAT_VERSION, "targets": targets, "folds": folds}


def _best(scores: dict[str, Any]) -> int:
    """The fold that beats its delta baseline by most: raw errors would pick the easiest years."""

    def skill(fold: str) -> float:
        values = [
            t["folds"][fold][MODEL_STAGE]["skill_vs_delta"] for t in scores["targets"].values()
        ]
        return -np.inf if None in values else float(np.mean(values))

    return int(max(scores["folds"], key=skill))


def _write_heldout(path: Path, heldout: HeldOut, data: Aligned, run: dict[str, Any]) -> None:
    variables = {target: variable_attrs(target) for target in data.targets}
    attrs = run_attrs(run, data.targets)
    attrs["comment"] = "Each step is predicted by a model that did not see its reference."
    steps = data.without_reference().take(heldout.steps)
    with GridWriter(path, data.grid, data.step, variables, attrs) as writer:
        for slab in steps.slabs():
            fields = {
                target: stages[MODEL_STAGE][slab] for target, stages in heldout.fields.items()
            }
            writer.append(steps.times[slab], fields)
