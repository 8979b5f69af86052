"""Logs whose episodes are cut off with no sign of what followed."""

import numpy as np
import pandas as pd
import pytest
from finite_logs import (
    BEHAVIOR,
    DISCOUNT,
    MEAN_REWARDS,
    STATES,
    TARGET,
    TRANSITIONS,
    evaluate,
    exact,
    simulate,
    with_probabilities,
)
from helpers import close

import tdjax as td
from tdjax.data.cut_offs import last_steps_to_drop


def first_two_steps(policy):
    rewards = (policy * MEAN_REWARDS).sum(1)
    chain = np.einsum("sa,sat->st", policy, TRANSITIONS[..., :STATES])
    return (rewards + DISCOUNT * chain @ rewards)[:2].mean()


@pytest.mark.parametrize("at_random", [False, True], ids=["time limit", "random times"])
def test_every_interval_covers_its_target(at_random):
    covers = []
    for seed in range(12):
        log = simulate(seed, 1500, limit=3 + 3 * at_random).drop(columns="next_x")
        if at_random:
            log = log[log.step < np.random.default_rng(seed).integers(1, 7, 1500)[log.episode]]
        logged, rated = evaluate(log, lam=0.7), evaluate(with_probabilities(log), lam=0)
        new = evaluate(log, target_action=lambda x: TARGET[x])
        weighted, robust = rated.second_opinions
        pairs = [(logged.interval, exact(BEHAVIOR)[0])]
        pairs += [(i, exact(TARGET)[0]) for i in (rated.interval, new.interval, robust["interval"])]
        if not at_random:  # These stop at the cut-offs, which leave two whole steps.
            pairs += [(logged.baseline["interval"], first_two_steps(BEHAVIOR))]
            pairs += [(o["interval"], first_two_steps(TARGET)) for o in (rated.baseline, weighted)]
        covers.append([low <= truth <= high for (low, high), truth in pairs])
    # An interval that covers 95% of the time misses over 3 of 12 with probability 0.002.
    assert (np.sum(covers, 0) >= 9).all()


def lifetimes(episodes=4000, limit=3):
    """Each step pays 1 and terminates with probability 0.3."""
    life = np.random.default_rng(0).geometric(0.3, episodes)
    episode = np.repeat(np.arange(episodes), np.minimum(life, limit))
    step = np.arange(len(episode)) - np.searchsorted(episode, episode)
    log = pd.DataFrame({"episode": episode, "step": step, "x": 0, "reward": 1.0, "action": 0})
    log["terminated"] = step + 1 == life[episode]
    early = log[step < limit - 1]
    return log, 1 / (1 - DISCOUNT * (1 - early["terminated"].mean()))


def test_the_step_at_a_time_limit_is_left_out_of_every_episode():
    log, by_hand = lifetimes()
    for options in ({}, {"time_limit": 3}, {"target_action": "action"}):
        close(evaluate(log, lam=0, action="action", **options).value, by_hand)
    cut = (log.step == 2) & ~log.terminated
    data = td.data.from_flat(log.reward, log.reward, log.terminated, cut, discount=DISCOUNT)
    close(td.fit(td.BatchLSTD(), data).weights, [by_hand], rtol=1e-4)


def test_likewise_where_only_the_next_choice_is_not_known():
    log, by_hand = lifetimes()
    # A state that differs in its last digits is in no other row, and so shows no choice.
    log = log.assign(next_x=1e-9 * (log.step == 2), new=0)
    found = evaluate(log, features="x", target_action="new")
    close(found.value, by_hand)
    assert any("To avoid a bias" in note for note in found.notes + found.warnings)


@pytest.mark.parametrize(
    ("lengths", "ends", "dropped", "doubt"),
    [
        ([3, 3, 3, 2, 2], "ctttt", "xxx..", ""),
        ([2, 2, 2, 2, 2, 2, 4, 4], "cctttttt", "xxx.x...", ""),
        ([2, 2, 2, 3, 3], "ctttt", "x....", ""),
        ([3, 3], "tc", ".x", ""),
        ([3, 3], "ct", "xx", "says little"),
        ([4] * 8, "cctttttt", "xx......", "Only the terminations were kept"),
    ],
    ids=["time limit", "half", "a lone cut", "the log stops", "no ends left", "the task's horizon"],
)
def test_terminations_go_in_the_same_share_as_the_steps_that_went_on(lengths, ends, dropped, doubt):
    is_cut = np.array(list(ends)) == "c"
    found, doubts = last_steps_to_drop(np.array(lengths), ~is_cut, is_cut, "")
    assert "".join(np.where(found, "x", ".")) == dropped
    assert [doubt in text for text in doubts] == [True] * bool(doubt)
