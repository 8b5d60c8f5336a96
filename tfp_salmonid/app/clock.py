"""How long each stage of a job took."""

import time


class Clock:
    """Each stage begins where the one before it ended. CPU time counts all of this process's threads."""

    def __init__(self) -> None:
        self.stages: dict[str, dict[str, float]] = {}
        self.started = time.monotonic()
        self._last = self.started, time.process_time()

    def end(self, stage: str) -> None:
        before, self._last = self._last, (time.monotonic(), time.process_time())
        wall, cpu = (round(now - then, 1) for now, then in zip(self._last, before, strict=True))
        self.stages[stage] = {"wall_seconds": wall, "cpu_seconds": cpu}

    def gather(self, stage: str) -> None:
        """All that went before becomes one stage."""
        self.end("")
        spent = list(self.stages.values())
        self.stages = {stage: {kind: round(sum(own[kind] for own in spent), 1) for kind in spent[0]}}
