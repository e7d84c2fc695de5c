"""The default interval of step selection serves the most animals and time."""

import numpy as np
import pytest

from dmove.models.ssf.timing import Times, default_interval, usual_interval

HOUR = 3600


def every(seconds, days=10):
    """Return regular times in seconds."""
    return np.arange(0, days * 24 * HOUR, seconds, dtype=float)


def bursts(period, count, apart):
    """Return the times of a burst of `count` fixes in each period."""
    return (every(period)[:, None] + apart * np.arange(count)).ravel()


def ragged(time, seed):
    """Return the times with late fixes, failed ones, and a week lost."""
    rng = np.random.default_rng(seed)
    time = time + rng.uniform(0, 120, len(time)) + 7 * 24 * HOUR * (time > time.mean())
    return time[rng.random(len(time)) < 0.85]


@pytest.mark.parametrize(
    ("animals", "hours"),
    [
        ([ragged(every(3 * HOUR, 60), seed) for seed in range(4)], 3),
        ([bursts(HOUR, 4, 1)] * 3, 1),
        ([bursts(2 * HOUR, 20, 60)], 2),
        ([bursts(24 * HOUR, 40, 900)], 0.25),
        ([every(120), every(120), every(600), every(900)], 0.5),
        ([every(HOUR)] * 5 + [every(4 * HOUR)], 4),
        ([every(2 * HOUR), every(3 * HOUR)], 6),
        ([every(HOUR)] * 3 + [every(24 * HOUR, 5)], 1),
        ([np.append(every(60, 1), 24 * HOUR + every(4 * HOUR, 60))], 4),
    ],
)
def test_the_default_interval(animals, hours):
    commonest = usual_interval(np.concatenate([np.diff(time) for time in animals]))
    assert default_interval([Times(time, 0 * time) for time in animals], commonest) == hours * HOUR
