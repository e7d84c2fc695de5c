"""Find fixes that an animal could not have reached."""

import math

import numpy as np

# Metres that any two fixes may differ by, so that ordinary error at short intervals is no offence.
ALLOWANCE = 100.0
LONGEST_RUN = 2000  # Of fixes that can be dropped in a row.


def too_fast(time: np.ndarray, points: np.ndarray, speed: float) -> np.ndarray:
    """The fewest fixes without which no step is faster than `speed`. `points` are in metres, in any dimension.

    Testing each fix against the last one kept would lose a whole track to a bad first fix. So this finds the longest
    chain of fixes that agree.
    """
    if not (np.linalg.norm(np.diff(points, axis=0), axis=1) > speed * np.diff(time) + ALLOWANCE).any():
        return np.zeros(len(time), dtype=bool)
    times, places = time.tolist(), points.tolist()
    length, previous, longest_so_far = [1] * len(times), [-1] * len(times), [1] * len(times)
    for fix in range(1, len(times)):
        for earlier in range(fix - 1, max(-1, fix - LONGEST_RUN), -1):
            if longest_so_far[earlier] < length[fix]:
                break
            reach = speed * (times[fix] - times[earlier]) + ALLOWANCE
            if length[earlier] >= length[fix] and math.dist(places[fix], places[earlier]) <= reach:
                length[fix], previous[fix] = length[earlier] + 1, earlier
        longest_so_far[fix] = max(longest_so_far[fix - 1], length[fix])
    dropped, fix = np.ones(len(times), dtype=bool), int(np.argmax(length))
    while fix >= 0:
        dropped[fix], fix = False, previous[fix]
    return dropped
