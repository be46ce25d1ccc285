"""The policy that limits refits."""

import numpy as np

from gsstream.monitor.refit import RefitPolicy


def fits(policy, periods, wanted=True):
    """The periods in which a fit was allowed."""
    allowed = []
    for period in range(periods):
        policy.advance(1000, 1000)
        if wanted and policy.acquire():
            allowed.append(period)
    return allowed


def test_waits_double_while_fits_are_wanted_and_recover_in_calm():
    policy = RefitPolicy.full(1)
    waits = np.diff(fits(policy, 400))
    assert list(np.round(waits[1:] / waits[:-1])) == [2] * 5
    fits(policy, 1000, wanted=False)
    assert fits(policy, 7) == [0, 5]


def test_a_change_ends_the_wait_but_not_again_at_once():
    policy = RefitPolicy.full(1)
    fits(policy, 400)
    assert not policy.acquire()
    for expected in (True, False):
        policy.on_change()
        assert policy.acquire() is expected
    assert fits(policy, 3) == [1]
