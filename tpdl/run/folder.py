"""A run's folder while it is being made: never another run's, and never losing a finished fold."""

import shutil
from pathlib import Path
from types import TracebackType
from typing import Any

import yaml
from filelock import FileLock, Timeout

from tpdl.errors import TpdlError
from tpdl.models.base import Model

_WORK = "unfinished"
_RESULTS = ("heldout.nc", "scores.json", "report.html", "model")
# What the same command may change from one attempt to the next.
_VOLATILE = ("out", "logger", "run")


class RunFolder:
    """Claims `path` on entry. Results are made in `work` and move up together in `finish`.

    A failure before any fold is finished leaves nothing behind. After one, the folds stay, and the
    same command continues from them.
    """

    def __init__(self, path: Path) -> None:
        self.path, self.work = path, path / _WORK
        self.logs = path / "logs"
        self._folds = self.work / "folds"
        self._lock = FileLock(self.work / "lock", timeout=0)

    def __enter__(self) -> "RunFolder":
        self._existed = self.path.exists()
        if self._existed and not self.path.is_dir():
            raise TpdlError(f"out={self.path} is a file. Give a new or empty folder.")
        names = {entry.name for entry in self.path.iterdir()} if self._existed else set()
        interrupted = self._folds.is_dir() and names <= {_WORK, "logs", "config.yaml"}
        if names and not interrupted:
            content = "another run" if "config.yaml" in names else "other files"
            raise TpdlError(
                f"out={self.path} already holds {content}, and tpdl overwrites nothing. Give a new"
                " folder, or delete that one yourself."
            )
        self._folds.mkdir(parents=True, exist_ok=True)
        try:
            self._lock.acquire()
        except Timeout:
            raise TpdlError(
                f"Another run is working in out={self.path}. Give a new folder."
            ) from None
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        self._lock.release()
        if error is None:
            shutil.rmtree(self.work)
        elif self._has_folds():
            for entry in self.work.iterdir():
                if entry.name != "folds":
                    _remove(entry)
        else:
            for name in (_WORK, "logs", "config.yaml"):
                _remove(self.path / name)
            if not self._existed and not any(self.path.iterdir()):
                self.path.rmdir()

    def write_config(self, config: dict[str, Any]) -> None:
        """Record the settings, which must be those of any folds that are already there."""
        file = self.path / "config.yaml"
        text = yaml.safe_dump(config, sort_keys=False, allow_unicode=True)
        if self._has_folds():
            then, now = (yaml.safe_load(t) for t in (file.read_text(encoding="utf-8"), text))
            if changed := [k for k in now if k not in _VOLATILE and now[k] != then.get(k)]:
                raise TpdlError(
                    f"out={self.path} holds finished folds of another run, which differs in"
                    f" {', '.join(changed)}. Repeat that run's command to finish it, or give a new"
                    " folder."
                )
        for name in _RESULTS:
            _remove(self.work / name)
        file.write_text(text, encoding="utf-8")

    def finished_fold(self, number: int) -> Model | None:
        folder = self._folds / str(number)
        return Model.load(folder) if folder.is_dir() else None

    def keep_fold(self, number: int, model: Model) -> None:
        partial = self.work / "saving"
        _remove(partial)
        model.save(partial)
        partial.rename(self._folds / str(number))

    def copy_fold(self, number: int, destination: Path) -> None:
        shutil.copytree(self._folds / str(number), destination)

    def finish(self) -> None:
        for name in _RESULTS:
            (self.work / name).rename(self.path / name)

    def _has_folds(self) -> bool:
        return any(self._folds.iterdir())


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)
