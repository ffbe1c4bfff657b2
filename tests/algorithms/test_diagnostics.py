"""The figures that are logged for each iteration."""

import numpy as np
import pandas as pd
import pytest
import torch

from qppo_lightning.algorithms.losses import approx_kl, explained_variance
from tests.helpers import small_run


@pytest.mark.parametrize("algo", ["ppo", "qppo_gae", "qppo"])
def test_the_parts_of_the_loss_are_logged_apart_and_add_up(algo):
    small_run("run", {"algo.entropy_bonus": 0, "algo.group_size": 1}, algo=algo)
    logged = pd.read_csv("run/metrics.csv").filter(like="diagnostics/")
    logged.columns = logged.columns.str.removeprefix("diagnostics/")
    names = ["entropy", "approx_kl", "clip_fraction", "explained_variance"]
    assert logged[names].notna().all(axis=None)
    assert (logged["value_loss"] > 0).all()
    np.testing.assert_allclose(logged.eval("policy_loss + value_loss"), logged["loss"], atol=1e-5)


def test_explained_variance_by_hand():
    target = torch.tensor([1.0, 2, 3, 6])
    assert explained_variance(target + 5, target) == 1
    assert explained_variance(target / 2, target) == pytest.approx(0.75)
    assert explained_variance(0 * target, target) == 0
    assert explained_variance(target, 0 * target) == 0


def test_the_kl_estimate_is_that_of_two_normals():
    draws = torch.randn(200_000, generator=torch.Generator().manual_seed(0))
    assert approx_kl((0.3 * draws - 0.3**2 / 2).exp()) == pytest.approx(0.3**2 / 2, rel=0.02)
