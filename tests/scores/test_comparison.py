import numpy as np
import pytest

from tests.worlds import make_world
from tpdl import scores
from tpdl.scores import comparison as module
from tpdl.scores.comparison import Comparison


@pytest.mark.parametrize("fold", [None, 1])
def test_slab_scores_equal_direct_ones_on_the_samples_that_all_share(monkeypatch, fold):
    monkeypatch.setattr(module, "_SLAB_VALUES", 2000)
    rng = np.random.default_rng(0)
    reference = make_world(("temp",), steps=90).reference["temp"]
    steps = np.arange(10, 80, 2)
    folds, observed = steps % 3, reference[steps]
    model, delta = (observed + rng.normal(0.2, s, observed.shape) for s in (1, 2))
    delta = delta.where(rng.random(observed.shape) > 0.2)
    comparison = Comparison({"model": model.values, "delta": delta.values}, reference, steps, folds)
    found = comparison.scores(["delta"], fold)["model"]

    observed = observed.where(delta.notnull())
    weighted = observed.weighted(np.cos(np.radians(observed.lat))).mean(("lat", "lon"))
    np.testing.assert_allclose(comparison.area_mean["reference"], weighted, atol=1e-5)
    observed = observed if fold is None else observed[folds == fold]
    assert found["samples"] == observed.count()
    for name in scores.__all__:
        assert found[name] == pytest.approx(float(getattr(scores, name)(model, observed)), rel=1e-5)
    ratio = float(scores.rmse(model, observed) / scores.rmse(delta, observed))
    assert found["skill_vs_delta"] == pytest.approx(1 - ratio**2)
    normal = reference.groupby("time.month").mean()
    anomalies = (field.groupby("time.month") - normal for field in (model, observed))
    assert found["anomaly_correlation"] == pytest.approx(
        float(scores.correlation(*anomalies)), rel=1e-5
    )
