"""Whose recordings are whose, who is held out, and what is cut from them. None of it needs torch."""

from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtclean import UserError
from rtclean.sources.simulation.artifacts import Epoch, Head, replayed
from rtclean.training.corpus import Corpus, Host, load_corpus, person_of
from tests.helpers import EEG, band_noise, clenching


@pytest.mark.parametrize(
    ("name", "person"),
    [
        ("S003R01.edf", "S003"),
        ("subject02-1.npz", "subject02"),
        ("muse-2-1a.npz", "muse-2"),
        ("glasgow-x1-jaw.npz", "glasgow-x1"),
        ("sub-ab_ses-2_task-rest_eeg.vhdr", "sub-ab"),
        ("sub-01a_run-1.edf", "sub-01a"),
        ("zoë_rest.csv", "zoë"),
        ("zoë_rest2.csv", "zoë"),
        ("zoë_run_2.csv", "zoë"),
        ("P_07_rest.csv", "P_07"),
        ("_.csv", "_"),
    ],
)
def test_a_files_name_gives_the_person(name, person):
    assert person_of(Path("day1") / name) == person


people = st.lists(st.tuples(st.sampled_from("abcdefghijkl"), st.sampled_from([2, 8])), min_size=1)


@given(people, people)
def test_nobody_is_on_both_sides_and_both_sides_have_eeg(with_eeg, with_artifacts):
    hosts = [Host(np.zeros((9, width)), 256.0, person) for person, width in with_eeg]
    epochs = [Epoch(np.zeros((9, width)), 256.0, "jaw", person) for person, width in with_artifacts]
    trained, held = Corpus(hosts, epochs).split()
    assert trained.hosts and (held is None) == (len({person for person, _ in with_eeg}) == 1)
    if held:
        assert held.hosts and not set(held.people) & set(trained.people)
        assert len(held.hosts) + len(trained.hosts) == len(hosts)
        assert len(held.epochs) + len(trained.epochs) == len(epochs)


def test_a_large_set_or_a_person_with_many_files_does_not_crowd_out_the_rest():
    hosts = [Host(np.zeros((9, 19)), 250.0, f"many{i}") for i in range(30)]
    hosts += [Host(np.zeros((9, 8)), 256.0, person) for person in "aaaaaab"]
    corpus, rng = Corpus(hosts), np.random.default_rng(0)
    drawn = Counter(corpus.host(rng, 8).person for _ in range(800))
    assert 160 < drawn["a"] < 240 and 160 < drawn["b"] < 240
    assert all(corpus.host(rng, 9).data.shape[1] == 19 for _ in range(20))


def test_labels_name_artifacts_but_the_signal_finds_them(tmp_path):
    data, truth, _ = clenching(20, n_refs=0)  # clenches at 5, 8, 11, 14 and 17 s
    spans, kinds = 256 * np.array([[1, 3], [4, 7], [8, 9]]), ["jaw", "jaw", "clipped"]
    paths = [tmp_path / "p1-jaw.npz", tmp_path / "p2-jaw.npz"]
    for path, x in zip(paths, (truth + 3 * (data - truth), truth), strict=True):
        np.savez(path, data=x, sfreq=256.0, ch_names=EEG, spans=spans, kinds=kinds)
    corpus, empty = load_corpus([], paths)
    assert [epoch.kind for epoch in corpus.epochs] == ["jaw", "p1-jaw", "p1-jaw", "p1-jaw"]
    assert all(epoch.muscular and epoch.person == "p1" for epoch in corpus.epochs) and empty == paths[1:]
    assert not load_corpus([], paths, ["p1-jaw"])[0].epochs

    np.savez(paths[0], data=data, sfreq=256.0, ch_names=EEG, spans=spans, kinds=kinds[:1])
    with pytest.raises(UserError, match="one of 'kinds' for each"):
        load_corpus([], paths)


def test_muscle_from_two_electrodes_has_more_than_two_sources_on_a_cap():
    rng = np.random.default_rng(0)
    epoch = Epoch(50 * band_noise(rng, 1024, 2, 256, 25, 100), 256.0, "jaw")
    sizes = np.linalg.svd(replayed(rng, Head(256, np.eye(8), 0), [epoch])(), compute_uv=False)
    assert sizes[-1] > 0.01 * sizes[0]
