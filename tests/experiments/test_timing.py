import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtclean.experiments.timing import PageClock, collisions


def talk(clock, offset, there, back, wall_error, start=100.0):
    """One exchange for each pair of delays. The page's clock reads `offset` less than ours."""
    now, echo = start, None
    for up, down in zip(there, back, strict=True):
        sent = round(now - offset, 4)
        clock.add(now + up, sent, echo, np.floor(1000 * (now + wall_error)) / 1000 - sent)
        echo, now = (now + up, round(now + up + down - offset, 4)), now + up + down + 0.0503
    return now


@given(st.floats(-1e5, 90), st.floats(0, 0.4), st.floats(0, 0.4), st.integers(0, 99))
def test_on_this_computer_no_delay_moves_the_clock(offset, up, down, seed):
    clock, jitter = PageClock(), np.random.default_rng(seed).exponential(0.005, (2, 30))
    talk(clock, offset, up + jitter[0], down + jitter[1], 0.0)
    assert abs(clock.offset - offset) < 0.002


@given(st.floats(-100, 100), st.integers(0, 99))
def test_on_another_a_few_prompt_messages_are_enough_whatever_its_wall_clock_says(wall_error, seed):
    clock, delays = PageClock(), np.random.default_rng(seed).uniform(0, 0.3, (2, 20))
    delays[0, 5] = delays[1, 11] = 0.0009
    talk(clock, 42.0, *delays, wall_error)
    assert abs(clock.offset - 42.0) <= clock.max_error + 1e-4 < 0.002


def test_a_clock_that_slept_is_found_again_at_once():
    clock, prompt = PageClock(), [0.0005] * 3
    talk(clock, 45.0, prompt, prompt, 0.0, talk(clock, 42.0, prompt, prompt, 0.0) + 3)
    assert clock.offset == pytest.approx(45.0, abs=0.001)


@pytest.mark.parametrize("refresh", [59.94, 60, 75, 120, 144])
def test_collisions_depend_on_the_screen(refresh):
    assert collisions([7, 9, 11, 13], refresh) == {}
    assert len(collisions([13, 17, 21], refresh)) == (3 if refresh < 61 else 0)
    assert "10 Hz" in collisions([10, 20], refresh)[10, 20]
