import os
from dataclasses import replace
from pathlib import Path

import pytest

from scenarios.campaign.plan import Settings, plan
from scenarios.campaign.runner import Campaign
from scenarios.campaign.workers import Task, perform
from scenarios.contenders import GaussianSum


@pytest.fixture
def settings(plugin):
    return Settings([f"{plugin}:cubic"], ["l2", f"{plugin}:mine"], runs=3, particles=200)


def campaign_of(settings, folder="runs", **options):
    return Campaign(plan(settings), Path(folder), **options)


def numbers(campaign, **options):
    """Finish a campaign, and return all of its scores but for their times."""
    list(campaign.run(**{"jobs": 1} | options))
    scores = [score for heat in campaign.heats for row in campaign.scores(heat) for score in row]
    assert not any(score.failure for score in scores)
    return [replace(score, seconds=None) for score in scores]


def test_options_are_crossed_and_named_by_what_varies():
    settings = Settings(
        ["growth"],
        ["l2", "demars3", "l2"],
        rules=["ckf", "ukf"],
        max_components=[8, 16],
        baselines=False,
    )
    entries = plan(settings)[0].entries
    assert len(entries) == 8
    assert entries[-2].name == "demars3 ukf cap=8"
    assert entries[-2].contender == GaussianSum("demars3", rule="ukf", max_components=8)


def test_all_leaves_out_what_it_has_no_logs_for():
    assert [heat.recorded for heat in plan(Settings(["all"], ["l2"]))] == [False] * 16


def test_two_processes_give_the_numbers_of_one(settings):
    assert numbers(campaign_of(settings, "two"), jobs=2) == numbers(campaign_of(settings, "one"))


def test_a_worker_that_dies_is_reported(settings, plugin):
    campaign = campaign_of(replace(settings, splitters=[f"{plugin}:Fatal"]))
    with pytest.raises(OSError, match="a worker process died"):
        list(campaign.run(jobs=2))


def test_a_dask_cluster_gives_the_numbers_of_one_process(settings):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=2, **options) as cluster:
        found = numbers(campaign_of(settings, "dask"), scheduler=cluster.scheduler_address)
    assert found == numbers(campaign_of(settings, "one"))


def test_a_worker_with_other_code_refuses(settings):
    task = Task(settings.scenarios[0], None, 0, 0, (GaussianSum(),))
    with pytest.raises(ValueError, match="another version of numpy;"):
        perform(task, task.code() | {"numpy": "0.1"})


def test_an_interrupted_campaign_resumes_to_the_same_numbers(settings):
    interrupted = campaign_of(settings).run(jobs=1)
    next(interrupted), next(interrupted)
    interrupted.close()
    torn = next(Path("runs").iterdir())
    os.truncate(torn, torn.stat().st_size - 20)

    resumed = campaign_of(settings)
    assert [(task.run, len(task.contenders)) for task in resumed.remaining()] == [(1, 1), (2, 14)]
    assert numbers(resumed) == numbers(campaign_of(settings, "unbroken"))
    assert campaign_of(settings).remaining() == []


def test_saved_runs_serve_only_the_settings_that_made_them(settings, plugin, monkeypatch):
    settings = replace(settings, baselines=False)
    numbers(campaign_of(settings))

    def missing(fresh=False, **changes):
        tasks = campaign_of(replace(settings, **changes), fresh=fresh).remaining()
        return sum(len(task.contenders) for task in tasks)

    assert missing(runs=2) == 0
    assert missing(runs=4) == 2
    assert missing(splitters=["demars5", "l2"]) == 3
    assert missing(seed=1) == missing(tolerances=[0.5]) == missing(max_components=[5]) == 6
    assert missing(scenarios=[f"{plugin}:cubic(steps=5)"]) == missing(fresh=True) == 6
    numbers(campaign_of(replace(settings, seed=1)))
    assert missing() == 0
    monkeypatch.setattr("scenarios.campaign.provenance.versions", lambda: {"numpy": "9"})
    assert missing() == 6


def test_an_edit_to_a_users_module_starts_its_runs_again(settings, plugin):
    from scenarios.campaign import provenance

    settings = replace(settings, scenarios=["polar"], runs=1, baselines=False)
    numbers(campaign_of(settings))
    with open(f"{plugin}.py", "a") as file:
        file.write("changed = True\n")
    provenance._file_digest.cache_clear()  # As in a new process.
    (task,) = campaign_of(settings).remaining()
    assert task.contenders == (GaussianSum(f"{plugin}:mine"),)


def test_another_format_is_refused_and_left_alone(settings):
    settings = replace(settings, splitters=["l2"], runs=1, baselines=False)
    numbers(campaign_of(settings))
    (journal,) = Path("runs").iterdir()
    later = journal.read_text().replace('"format": 1', '"format": 2')
    journal.write_text(later)
    with pytest.raises(ValueError, match="not of format 1; use --fresh"):
        campaign_of(settings)
    assert journal.read_text() == later
