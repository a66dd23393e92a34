import os

from rtclean.offline.clean_file import Outcome
from rtclean.offline.parallel import clean_here
from rtclean.offline.plan import Job


def test_a_killed_worker_costs_only_its_own_file(tmp_path, monkeypatch):
    def clean_file(job, *_):
        if job.source == "huge":
            job.target.with_name(".huge.csv.1234.part").mkdir(exist_ok=True)
            os._exit(9)
        return Outcome(job)

    monkeypatch.setattr("rtclean.offline.parallel.clean_file", clean_file)
    jobs = [Job(name, tmp_path / f"{name}.csv") for name in ("huge", "a", "b")]
    errors = {outcome.job.source: outcome.error for outcome in clean_here(jobs, None, False, 2, print)}
    assert "killed" in errors.pop("huge")
    assert errors == {"a": None, "b": None}
    assert list(tmp_path.iterdir()) == []
