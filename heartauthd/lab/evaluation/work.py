"""Runs independent jobs on all cores, in a fixed order, reporting progress."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from joblib import Parallel, delayed

T = TypeVar("T")


@dataclass(frozen=True)
class Work:
    """`on_progress` is given a stage's name, the jobs done and their total."""

    seed: int = 0
    jobs: int = -1
    on_progress: Callable[[str, int, int], None] = lambda _stage, _done, _total: None

    def map(self, stage: str, job: Callable[..., T], tasks: Sequence[tuple[Any, ...]]) -> list[T]:
        results: list[T] = []
        self.on_progress(stage, 0, len(tasks))
        pool = Parallel(self.jobs if len(tasks) > 1 else 1, return_as="generator", max_nbytes=None)
        for result in pool(delayed(job)(*task) for task in tasks):
            results.append(result)
            self.on_progress(stage, len(results), len(tasks))
        return results

    def counted(self, stage: str, items: Sequence[T]) -> Iterator[T]:
        """For a loop that stays in this process."""
        for done, item in enumerate(items):
            self.on_progress(stage, done, len(items))
            yield item
        self.on_progress(stage, len(items), len(items))


SERIAL = Work(jobs=1)
