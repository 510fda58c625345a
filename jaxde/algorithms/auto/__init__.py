"""The default algorithm: its parameters, and the sizes that follow from a job."""

import functools
from collections.abc import Callable
from typing import Any

from jaxde.algorithms.arrde import ARRDE
from jaxde.algorithms.auto.portfolio import Portfolio
from jaxde.algorithms.auto.probing import ProbingPortfolio
from jaxde.algorithms.auto.schedule import (
    AXES,
    CLASSIC,
    DE,
    DESCENT,
    LARGE,
    SMALL,
    USUAL_WIDTH,
    Shares,
)
from jaxde.algorithms.auto.wide import WidePortfolio
from jaxde.algorithms.cma_es import CMAES
from jaxde.algorithms.cr_fm_nes import CRFMNES
from jaxde.core.capacity import MOST_DENSE
from jaxde.core.protocol import Algorithm, Task, choice, integer, number
from jaxde.local.searches import Local

# In each decade, the limit of a class of budgets and the one that stands for it. No limit is round.
_CLASSES = (1.35, 1), (2.35, 2), (4.4, 3), (7.2, 5), (10, 10)
_LONG = 80_000  # evaluations, from which steps in sequence cost more than narrow batches gain
_SHORT = 2_000, 10_000  # below which eight rows do better than sixteen; the second for FEW
_RICH = 50, 400  # evaluations a variable, from each of which batches above 200 variables double
_MANY = 20  # variables, from which a long run's batches are twice as wide
FEW = 6  # below this the classic DE does L-SRTDE's work too, which saves compiling that
_EVALS_A_MEMBER = 700  # L-SRTDE's authors give each member 500
_MATURE = 5_000  # evaluations a variable, with fewer of which L-SRTDE does not converge
_POOR = 60  # and with fewer of which the opening would leave it nothing
_MEMBERS_A_SQUARE, _FEWEST_SQUARES, _MOST_SQUARES = 10, 4, 24  # for the probe
_LARGE_GENERATIONS = 40  # for each variable, that the budget would give the large strategy
_DESCENTS = 3  # descents in a wide batch. With their gradients they cost about `descent_share`


def _evals(task: Task) -> int:
    return task.max_evals or (task.width or 32) * (task.max_generations or 1)


def _planned(task: Task) -> int:
    """The budget that sizes are chosen for. Similar budgets share it, and so a compiled program."""
    decade = 10 ** (len(str(evals := _evals(task))) - 1)
    return round(decade * next(usual for top, usual in _CLASSES if evals < top * decade))


class Auto(Algorithm):
    """The default: six searches that advance together, and start afresh once they have converged.

    - Descents (BFGS, or SQP with constraints), from the best point, near it, and from random ones.
    - An evolution strategy with a small population, for narrow valleys.
    - The same with a large one, for a trend beneath many local minima.
    - L-SRTDE, a DE for hard problems of many variables; on a short budget with ARRDE's settings.
    - The classic DE/rand/1/exp, for chained variables and integers.
    - A search along the axes, if the variables turn out not to interact.

    It first probes the objective. If that has kinks, and most variables do not interact, L-SRTDE
    gets nearly all of the budget. Otherwise each batch goes to the search that is furthest behind
    its share. The shares are starting points: that of a search which leads is raised, and
    L-SRTDE's grows with the budget and the number of variables. A share of 0 turns a search off.

    Args:
        descent_share: the descents' share, from 0 to 1.
        small_share: the small strategy's.
        de_share: that of the two DEs together, from 0.001 to 1.
        large_share: the large strategy's.
        classic: the part of ``de_share`` that goes to DE/rand/1/exp, from 0 to 1.
        small_size: the rows of a batch, and so the small strategy's population; at least 4. With
            0 it is 8 to 64, by the budget. ``minimize``'s ``width`` sets it too.
        large_size: the large strategy's population; with 0, by the budget.
        population: the first population, which L-SRTDE begins with.
        repair: only "redraw": stray variables are always drawn anew.

    >>> method = jaxde.algorithms.get("auto", large_share=0)
    >>> bool(jaxde.minimize(lambda x: x @ x, [(-5, 5)] * 2, algorithm=method).fun < 1e-9)
    True
    """

    uses_gradient = True

    repair: str = choice("redraw", ["redraw"])
    descent_share: float = number(0.15, 0, 1)
    small_share: float = number(0.15, 0, 1)
    de_share: float = number(0.2, 0.001, 1)
    large_share: float = number(0.5, 0, 1)
    classic: float = number(0.5, 0, 1)
    small_size: int = integer(0, least=0)
    large_size: int = integer(0, least=0)

    def _width(self, task: Task) -> int:
        if task.width or self.small_size:
            return task.width or max(4, self.small_size)
        return -(-self._usual_width(task) // task.workers) * task.workers

    def _usual_width(self, task: Task) -> int:
        evals = _planned(task)
        if task.dim > MOST_DENSE:
            rich = sum(evals >= each * task.dim for each in _RICH)
            return 16 if evals < _SHORT[0] else 64 << rich
        if evals < _LONG:
            return 8 if evals < _SHORT[task.dim < FEW] or task.dim <= 3 else 16
        return 32 if task.dim < _MANY else 64

    def _may_probe(self, task: Task) -> bool:
        """Whether the job is one whose budget might be committed to the DE."""
        plain = not (task.constrained or task.noisy) and self._width(task) <= USUAL_WIDTH
        roomy = FEW <= task.dim <= MOST_DENSE and _planned(task) >= _POOR * task.dim
        return task.probes and plain and roomy

    def default_population(self, task: Task) -> int:
        evals, most = _planned(task), min(20 * task.dim + 100, 1000) * (task.dim >= FEW)
        members = min(evals // _EVALS_A_MEMBER, most)
        # A Solver's batches are all as high as the first, so a width that was given must bound it.
        if self._may_probe(task) and evals < _MATURE * task.dim and not task.width:
            many = ARRDE().default_population(task._replace(max_evals=evals))
            members = many if many >= _MEMBERS_A_SQUARE * _FEWEST_SQUARES else members
        return max(self._width(task), members)

    def _kind(self, task: Task, population: int) -> Callable[..., Portfolio]:
        if task.dim > MOST_DENSE:
            full = bool(task.width) or task.workers > 1
            anchored = task.starts == 1
            return functools.partial(
                WidePortfolio, anchored=anchored, bounded=task.bounded, full=full
            )
        squares = min(population // _MEMBERS_A_SQUARE, _MOST_SQUARES)
        if squares < _FEWEST_SQUARES or not self._may_probe(task):
            return Portfolio
        gentle = _planned(task) < _MATURE * task.dim
        return functools.partial(ProbingPortfolio, squares=squares, gentle=gentle)

    def prepare(self, task: Task) -> Any:
        evals, width, modest = _planned(task), self._width(task), task.dim <= MOST_DENSE
        if task.width and self.small_size not in (0, task.width):
            raise ValueError("width and small_size both set the rows of a batch: give one of them")
        if task.shared:  # the searches' records would come from different batches
            kind = CMAES if modest else CRFMNES
            return kind(population=self.population or max(width, task.starts)).prepare(task)
        local = Local.of(task, max(1, width // (task.dim + 1)))
        if not (local.differences or local.residuals):
            local = local._replace(lanes=_DESCENTS if width >= 32 and modest else 1)
        large = self.large_size or min(evals // (_LARGE_GENERATIONS * task.dim), 25 * task.dim, 400)
        possible = {
            DESCENT: (modest or task.differentiable) and not task.noisy,
            SMALL: True,
            DE: task.dim >= FEW,
            LARGE: modest and (bool(self.large_size) or 7 * large >= 3 * width),
            AXES: task.dim > 1 and not task.noisy,
            CLASSIC: True,
        }
        shares = self.descent_share, self.small_share, self.de_share, self.large_share, self.classic
        # A wider batch lets the strategies converge in fewer steps, but not a DE.
        maturity = min(1.0, _evals(task) / (_MATURE * task.dim)) * min(
            1.0, USUAL_WIDTH / (task.width or 1)
        )
        population = self.population or self.default_population(task)
        return self._kind(task, population)(
            population=population,
            shares=Shares(*shares, maturity=maturity),
            batches=float(max(1 if self.large_size else 2, round(large / width))),
            width=width,
            local=local,
            searches=tuple(search for search, found in possible.items() if found),
            noisy=task.noisy,
        )
