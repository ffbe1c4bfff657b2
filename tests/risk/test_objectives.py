import pytest
import torch
from scipy import stats

from examples.objectives import MostlyTail, WorstOfThree
from qppo_lightning import CVaR, Distortion, InputError, MeanCVaR, Quantile
from qppo_lightning.risk import quantile

NORMAL = torch.special.ndtri((torch.arange(100_000, dtype=torch.float64) + 0.5) / 100_000)
TAIL = -stats.norm.pdf(stats.norm.ppf(0.1)) / 0.1


@pytest.mark.parametrize(
    ("objective", "expected"),
    [
        (Quantile(0.1), stats.norm.ppf(0.1)),
        (CVaR(0.1), TAIL),
        (MeanCVaR(0.1, 0.3), 0.7 * TAIL),
        (MostlyTail(0.1), 0.75 * TAIL),
        (WorstOfThree(0.1), -1.5 / torch.pi**0.5),
    ],
)
def test_value_of_a_normal_return(objective, expected):
    assert objective.value(NORMAL) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("objective", [CVaR(0.1), MeanCVaR(0.1), WorstOfThree(0.1)])
def test_utility_gives_the_gradient_of_the_value(objective):
    """For R = mean + std * Z, the value has slope 1 in the mean and value(Z) in the std."""
    quantiles = torch.stack([quantile(NORMAL, level) for level in objective.levels])
    utility = objective.utility(NORMAL, quantiles)
    assert (utility * NORMAL).mean() == pytest.approx(1, abs=0.01)
    assert (utility * (NORMAL**2 - 1)).mean() == pytest.approx(
        objective.value(NORMAL).item(), abs=0.03
    )


@pytest.mark.parametrize("objective", [Quantile(0.1), CVaR(0.1), WorstOfThree(0.1)])
def test_a_spread_averages_the_utility_over_normal_noise(objective):
    quantiles = torch.linspace(-1, 1, len(objective.levels), dtype=torch.float64)
    centre, spread = torch.tensor([-0.4, 0.7], dtype=torch.float64)
    expected = objective.utility(centre + spread * NORMAL, quantiles).mean()
    assert objective.utility(centre, quantiles, spread) == pytest.approx(expected.item(), abs=1e-3)


def test_a_distortion_must_rise_from_zero_to_one():
    class Falling(Distortion):
        def distort(self, level):
            return 1 - level

    with pytest.raises(InputError, match="must rise"):
        Falling(0.1).slopes()
