"""How ``auto`` gives out its batches, from the description of its shares."""

import numpy as np

DESCENT, SMALL, DE, LARGE, AXES, CLASSIC = range(6)
TRAILING = {DESCENT: 1, SMALL: 1.3, DE: 0.5, LARGE: 0.7, AXES: 0.01, CLASSIC: 2}
LEADING = {DESCENT: 1, SMALL: 6, DE: 2, LARGE: 1.4, AXES: 1, CLASSIC: 8}


def key(fitness, *index):
    """Smaller is better."""
    value = fitness.value[index]
    violation = 0 if fitness.violation is None else fitness.violation[index]
    return violation, np.inf if np.isnan(value) else value


class Schedule:
    """Keeps accounts of its own, and checks each step of a run with the default shares."""

    def __init__(self, plan, dim, budget, integers=None, constraints=None):
        self.accounts, self.width, self.lanes = plan.searches, plan.width, plan.local.lanes
        self.dim, self.budget, self.spent = dim, budget, np.zeros(6)
        self.integers, self.constrained = integers is not None, constraints is not None

    def charge(self, account, evaluations, joined):
        """Descents that join another's batch pay for their rows and gradients."""
        theirs = 2 * self.lanes * (joined and not self.constrained)
        theirs *= evaluations / (self.width + 2 * self.lanes)
        self.spent[DESCENT] += theirs / self.budget
        self.spent[account] += (evaluations - theirs) / self.budget

    def weight(self, account, leads):
        de = 0.2 * min(1, self.budget / (5000 * self.dim))
        classic = de / 2 if DE in self.accounts else de
        small = 0.15 if LARGE in self.accounts else 0.65
        share = [0.15, small, de - classic, 0.5, 1, classic][account]
        factor = TRAILING[account]
        factor *= {AXES: 10, CLASSIC: 12}.get(account, 1) if self.integers else 1
        factor = max(factor, LEADING[account]) if leads else factor
        if account == DE:
            factor *= min(3, max(1, self.dim / 10)) ** 3
        if account == DE and self.dim >= 6 and not self.constrained:  # a budget that is short
            return 0.8 * min(1, self.budget / (2000 * self.dim)) ** 3
        if account == DESCENT and self.constrained:
            factor *= 2
        return share * factor * (account in self.accounts)

    def check(self, before, after):
        """Given two states in a row."""
        old, new, best = before.algorithm, after.algorithm, key(after.best.fitness)
        self.charge(old.search, after.nfev - before.nfev, old.sloped)
        np.testing.assert_allclose(new.spent, self.spent, atol=1e-9)

        restarted = new.runs[[SMALL, LARGE]].sum() > old.runs[[SMALL, LARGE]].sum()
        if restarted:  # the old run's record, which decides whether it leads, is gone
            assert not new.opening
            return
        leaders = {min((DE, LARGE, CLASSIC), key=lambda account: key(new.records, account))}
        if new.regime == SMALL and key(new.strategy.record) <= best:
            leaders.add(SMALL)
        if new.axes.additive > 0.6 and new.axes.fruitless < 300 * self.dim:
            leaders.add(AXES)
        weights = np.array([self.weight(account, account in leaders) for account in range(6)])
        found = new.findings
        assert found is None or not (found.loose and found.rough), "see test_probe.py"
        behind = {a: self.spent[a] / weights[a] for a in self.accounts if a not in (SMALL, LARGE)}
        if new.strategy.going:
            both = [SMALL, LARGE]
            behind[int(new.regime)] = self.spent[both].sum() / weights[both].sum()
        if not self.constrained:
            del behind[DESCENT]

        progress, going = after.nfev / self.budget, new.descents.going[0]
        under_way = going and key(new.descents.point.fitness, 0) <= best
        urgent = progress > 0.98 and (under_way or best < key(new.polished))
        crawling = going and new.descents.lines[0] > 10 * (self.dim + 2)
        alone = urgent if self.constrained else crawling and self.spent[DESCENT] < 0.65
        if self.budget - after.nfev < 2 * self.lanes:
            assert not new.sloped
        elif new.opening or alone:
            assert new.search == DESCENT and new.sloped
        else:
            assert behind[int(new.search)] <= min(behind.values()) * (1 + 1e-9)
            joins = urgent or self.spent[DESCENT] < 0.15 * progress
            close = abs(self.spent[DESCENT] - 0.15 * progress) < 1e-9
            assert close or new.sloped == (new.search == DESCENT if self.constrained else joins)
