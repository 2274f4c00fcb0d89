import subprocess
import sys
import zipfile
from pathlib import Path

from hatchling.builders.wheel import WheelBuilder

ROOT = Path(__file__).parents[1]


def python(*arguments, cwd):
    return subprocess.run(
        [sys.executable, *arguments], cwd=cwd, check=True, capture_output=True, text=True
    ).stdout


def test_readers_and_scores_leave_torch_and_hydra_alone(tmp_path):
    code = "import sys, tpdl, tpdl.scores; tpdl.open_grid, tpdl.open_gauges; print(*sys.modules)"
    assert not {"torch", "hydra"} & set(python("-c", code, cwd=tmp_path).split())


def test_the_wheel_finds_its_own_configs(tmp_path):
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    zipfile.ZipFile(wheel).extractall(tmp_path)
    assert (tmp_path / "tpdl/report/report.html.jinja").is_file()
    (tmp_path / "tpdl/conf/split/years.yaml").write_text("name: from_the_wheel")
    assert "from_the_wheel" in python("-m", "tpdl", "train", "--cfg", "job", cwd=tmp_path)


def test_a_users_config_folder_adds_options(tmp_path):
    (tmp_path / "split").mkdir()
    (tmp_path / "split/mine.yaml").write_text("name: years\nk: 17")
    shown = python(
        ROOT / "train.py", "--config-dir", ".", "split=mine", "--cfg", "job", cwd=tmp_path
    )
    assert "k: 17" in shown
    assert "period: null" in python(ROOT / "infer.py", "--cfg", "job", cwd=tmp_path)
