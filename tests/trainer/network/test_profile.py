import numpy as np
import pytest

from kriglet import InputError
from kriglet.trainer.network.data.clock import Clock
from kriglet.trainer.network.stats.profile import fit_profile, look_up, with_calendar

CLOCK, STEPS = Clock(0.0, 1.0, 24, 7, False), np.arange(24 * 28)
SHAPE = 1 + np.sin(np.pi * (STEPS % 24) / 24)[:, None] ** 2


def test_a_weekend_is_found_wherever_it_falls():
    quiet = np.array([1, 1, 1, 1, 0.3, 0.5, 1])[STEPS // 24 % 7, None]
    counts = np.random.default_rng(0).poisson(20 * SHAPE * quiet * np.ones(5))
    clock, types = with_calendar(CLOCK, STEPS, 1.0 * counts, None, (9,))
    assert types.tolist() == [0, 0, 0, 0, 1, 1, 0]
    assert clock.weekday(np.array([8, 9, 10]) * 24).tolist() == [1, 4, 3]


def test_days_that_are_all_alike_have_no_weekend():
    values = SHAPE + np.random.default_rng(0).normal(size=(len(STEPS), 5))
    assert not with_calendar(CLOCK, STEPS, values, None, ())[1].any()


def test_day_types_may_be_given():
    assert with_calendar(CLOCK, STEPS, SHAPE, "wwwwfsu", ())[1].tolist() == [0, 0, 0, 0, 1, 2, 3]
    with pytest.raises(InputError, match="a label for each of 7 days"):
        with_calendar(CLOCK, STEPS, SHAPE, "12", ())


def test_quiet_sensors_borrow_the_networks_shape_and_busy_ones_keep_their_own():
    rng = np.random.default_rng(0)
    rates = SHAPE * np.r_[np.full(30, 0.1), 500]
    rates[STEPS % 24 == 3, -1] *= 2
    counts = 1.0 * rng.poisson(rates)
    table = fit_profile(CLOCK, np.zeros(7, int), STEPS, counts, saturation=25).table
    errors = np.abs(look_up(table, CLOCK, STEPS) / rates - 1)
    plain = np.abs(counts.reshape(28, 24, -1).mean(axis=0) / rates[:24] - 1)
    assert errors[:, :30].mean() < plain[:, :30].mean() / 2
    assert errors[:, -1].max() < 0.05
    assert table.min() > 0


def test_the_held_out_profile_of_a_day_owes_nothing_to_that_day():
    values = 10 * SHAPE * np.arange(1, 4) + np.random.default_rng(0).normal(size=(len(STEPS), 3))
    values[48:72] += 3
    profile = fit_profile(CLOCK, np.zeros(7, int), STEPS, values)
    assert (values - profile.held_out(STEPS))[48:72].mean() == pytest.approx(3, abs=0.3)
