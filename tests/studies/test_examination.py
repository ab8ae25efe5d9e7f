import numpy as np
import pytest

from app.reliability.limit_state import LimitState
from app.studies.examination import gradient_error


def wavy(gradient, scale=1.0):
    return LimitState(400, lambda u: scale * np.sin(u).sum(axis=1), lambda u: scale * gradient(u))


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_a_right_gradient_passes_at_any_scale(scale):
    assert gradient_error(wavy(np.cos, scale)) < 1e-7


def test_a_wrong_length_is_measured():
    assert gradient_error(wavy(lambda u: 1.01 * np.cos(u))) > 0.009


def test_a_missing_term_is_seen_though_it_is_at_right_angles_to_the_gradient():
    assert gradient_error(wavy(lambda u: np.cos(u) * (np.arange(400) >= 4))) > 0.005
    assert gradient_error(wavy(np.zeros_like)) == pytest.approx(1)


def test_a_model_without_values_has_no_error():
    assert gradient_error(wavy(np.cos, np.nan)) is None
