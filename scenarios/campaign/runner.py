"""Find the runs that a campaign still lacks, and make them."""

from collections.abc import Generator, Sequence
from contextlib import closing
from pathlib import Path

from scenarios.campaign.baselines import AnyContender
from scenarios.campaign.journal import Journal
from scenarios.campaign.plan import Heat
from scenarios.campaign.provenance import identities
from scenarios.campaign.workers import Task, on_cluster, on_local_cores
from scenarios.measures import Score


class Campaign:
    """The heats' runs, saved under `folder`. With `fresh`, saved ones are made again."""

    def __init__(self, heats: Sequence[Heat], folder: Path, fresh: bool = False) -> None:
        self.heats = heats
        self._journals: dict[tuple[str, AnyContender], Journal] = {}
        for heat in heats:
            try:
                described = identities(heat)
            except Exception as error:
                raise ValueError(f"cannot make run 0 of {heat.scenario!r}: {error}") from error
            for contender, identity in described.items():
                self._journals[heat.scenario, contender] = Journal(folder, identity, fresh)
        folder.mkdir(parents=True, exist_ok=True)

    @property
    def size(self) -> int:
        """The number of runs, each of all its scenario's contenders."""
        return sum(heat.runs for heat in self.heats)

    def remaining(self) -> list[Task]:
        """Return the runs that lack any contender's score."""
        tasks = []
        for heat in self.heats:
            contenders = dict.fromkeys(entry.contender for entry in heat.entries)
            for run in range(heat.runs):
                missing = tuple(
                    each
                    for each in contenders
                    if run not in self._journals[heat.scenario, each].scores
                )
                if missing:
                    tasks.append(Task(heat.scenario, heat.data, heat.seed, run, missing))
        return tasks

    def run(
        self, jobs: int | None = None, scheduler: str | None = None
    ) -> Generator[Task, None, None]:
        """Make the remaining runs, and yield each once it is saved."""
        tasks = self.remaining()
        if not tasks:
            return
        results = on_cluster(tasks, scheduler) if scheduler else on_local_cores(tasks, jobs)
        with closing(results):
            for task, scores in results:
                for contender, score in zip(task.contenders, scores, strict=True):
                    self._journals[task.scenario, contender].add(task.run, score)
                yield task

    def scores(self, heat: Heat) -> list[list[Score]]:
        """Return a finished heat's scores, by entry and then by run."""
        journals = [self._journals[heat.scenario, entry.contender] for entry in heat.entries]
        return [[journal.scores[run] for run in range(heat.runs)] for journal in journals]
