import pytest
import torch

from qppo_lightning.risk import CVaR, Quantile
from qppo_lightning.risk.comparison import paired_difference


@pytest.mark.parametrize(("objective", "truth"), [(Quantile(0.1), 0.2563), (CVaR(0.1), 0.3510)])
def test_the_interval_covers_the_true_difference(objective, truth):
    """Z against a correlated 1.2 Z, whose tail lies a fifth further out."""
    generator, covered = torch.Generator().manual_seed(0), 0
    for _ in range(100):
        luck, own = torch.randn(2, 400, generator=generator)
        found = paired_difference(objective, luck, 1.2 * (0.96 * luck + 0.28 * own))
        covered += found.low <= truth <= found.high
        assert found.high - found.low < 0.6
    assert covered >= 89


def test_pairing_tells_a_small_gap_and_overlap_widens_it():
    luck, own = torch.randn(2, 2000, generator=torch.Generator().manual_seed(0))
    assert paired_difference(Quantile(0.1), luck + 0.01, luck).verdict == "better"
    assert paired_difference(Quantile(0.1), luck, luck).verdict == "level"
    assert paired_difference(Quantile(0.1), luck, own + 0.4).verdict == "worse"
    assert paired_difference(Quantile(0.1), luck, own + 0.4, independent=20).verdict == "level"
