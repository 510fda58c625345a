"""A progress bar on standard error."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator

_LINE_SECONDS = 5  # between lines, where the output is a log and not a terminal

Report = Callable[[float, float], None]  # is given the share that is done, and the best value


@contextlib.contextmanager
def progress_bar(label: str, shown: bool = True) -> Iterator[Report | None]:
    """Yield the function that moves it; None if nothing is shown."""
    if not shown:
        yield None
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress, TextColumn, TimeRemainingColumn

    class Patient(Console):
        def on_broken_pipe(self) -> None:  # rich would end the process
            self.quiet = True

    console, left = Patient(stderr=True), TimeRemainingColumn()
    columns = *Progress.get_default_columns()[:-1], left, TextColumn("left{task.fields[best]}")
    bar = Progress(*columns, console=console, speed_estimate_period=3600, redirect_stdout=False)
    task, due = bar.add_task(escape(label), total=1, best=""), time.monotonic() + _LINE_SECONDS

    def report(share: float, best: float) -> None:
        nonlocal due
        bar.start()  # not earlier: a call that is refused prints its error alone
        found = f", best {best:.6g}" if best < math.inf else ""
        bar.update(task, completed=share, best=found)
        if not (console.is_terminal or console.is_jupyter) and time.monotonic() > due:
            due = time.monotonic() + _LINE_SECONDS
            text = f"{label} {share:.0%}, {left.render(bar.tasks[0])} left{found}"
            console.print(text, markup=False)

    try:
        yield report
    finally:
        if bar.live.is_started:
            with contextlib.suppress(OSError, ValueError):  # the stream is full, or closed
                bar.stop()
