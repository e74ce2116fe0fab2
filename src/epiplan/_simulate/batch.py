"""The batch kernel: one policy in many futures, at native speed and held to the judge."""

from concurrent.futures import ThreadPoolExecutor

import casadi as ca
import numpy as np

from epiplan import _workers
from epiplan._errors import EpiplanError
from epiplan._model.calls import Bound, function
from epiplan._model.switches import INSTANT, every
from epiplan._model.system import Model
from epiplan._model.values import Value, column
from epiplan._simulate.ensemble import Ensemble
from epiplan._simulate.judge import judge
from epiplan._simulate.machine import Machine, Runs
from epiplan._simulate.policy import Law, Policy
from epiplan._simulate.routines import Routines, figures
from epiplan._types import Floats, Symbolic

AGREEMENT = 1e-4
"""The difference from the judge, as a share of a figure's size, beyond which steps are refined."""
_CHUNK = 256
_CHECKED = 3


class Batch:
    """A model and a policy, compiled once. `track` is a column of quantities whose paths may be asked for."""

    def __init__(self, model: Model, policy: Policy, track: Symbolic = None) -> None:
        self.model, self.policy, self.track = model, policy, column([] if track is None else [track])
        self.longest: float | None = None
        """The longest step in days, once `check` has chosen it."""
        self.difference = 0.0
        """The greatest relative difference from the judge that `check` was left with."""
        self.days = noted_days(model)
        self._figures = function("figures", [model.r, model.p], figures(model))
        self._machine: Machine | None = None
        if compiles(policy):
            self._routines = Routines(model, policy if isinstance(policy, Law) else None, self.track)
            self._machine = Machine(self._routines.all())

    def run(
        self, rows: Floats, policy: Policy | None = None, *, paths: bool = False, threads: int | None = None
    ) -> Ensemble:
        """A run for each row of parameters. Another schedule may be given, or the same law on other days.

        No run's result depends on the others beside it, or on the number of threads.
        """
        policy, rows = self._usable(policy or self.policy), np.atleast_2d(rows)
        if self.longest is None:
            self.check(rows, policy)
        days = self.days if paths else self.days[:0]
        table = np.full((len(rows), self._figures.nnz_out(0)), np.nan)
        tracks = np.full((len(rows), len(days), self.track.numel()), np.nan)
        credit = np.full(len(rows), -1.0)
        if self._machine:
            script = self._routines.script(policy, self.longest or 1.0, days)

            def work(first: int) -> None:
                part = slice(first, first + _CHUNK)
                runs, records = self._follow(rows[part], policy, script)
                table[part], credit[part] = runs["figures"], self._credit(runs)
                tracks[part] = records.reshape(tracks[part].shape)

            firsts = range(0, len(rows), _CHUNK)
            if (count := min(threads or _workers.threads(), len(firsts))) > 1:
                with ThreadPoolExecutor(count) as executor:
                    list(executor.map(work, firsts))
            else:
                list(map(work, firsts))
        return self._finish(rows, policy, days, table, tracks, credit)

    def check(self, rows: Floats, policy: Policy | None = None) -> None:
        """Compare the first few rows with the judge, and shorten the steps for as long as that helps."""
        policy, self.longest, self.difference = policy or self.policy, 1.0, 0.0
        if not self._machine:
            return
        sample, truths = [], []
        for row in rows[:_CHECKED]:
            try:
                truths.append(judge(self.model, policy, row).reduced)
                sample.append(row)
            except EpiplanError:
                continue
        for longest in (1.0, 0.25, 0.0625)[: 1 if self.model.scheme else None] if sample else ():
            runs, _ = self._follow(np.array(sample), policy, self._routines.script(policy, longest))
            kept = self._credit(runs) >= 0
            difference = self._difference(runs["r"][kept], np.array(truths)[kept])
            if longest < 1 and difference > self.difference / 2:
                break
            self.longest, self.difference = longest, difference
            if difference <= AGREEMENT:
                break

    def _difference(self, ours: Floats, theirs: Floats) -> float:
        """The day of a peak is left out: on a plateau it is anyone's guess."""
        reducers = self.model.reducers
        size = np.abs(np.nan_to_num(theirs)).max(axis=0, initial=1e-12)
        size[reducers.where("first_day", "last_day")] = self.model.days
        gaps = [k for limit in self.model.limits.values() for k in limit.peaks]
        size[gaps] = np.maximum(size[gaps], 1)
        with np.errstate(invalid="ignore"):
            differences = np.nan_to_num(np.abs(ours - theirs) / size) + (np.isnan(ours) != np.isnan(theirs))
        return float(np.delete(differences, reducers.where("peak_day"), axis=1).max(initial=0))

    def _usable(self, policy: Policy) -> Policy:
        parts = ("review", "look", "drift")
        if any(getattr(policy, part, None) is not getattr(self.policy, part, None) for part in parts):
            raise ValueError("this batch was compiled for another policy")
        return policy

    def _follow(self, rows: Floats, policy: Policy, script: Floats) -> tuple[Runs, Floats]:
        assert self._machine
        runs = Runs(self._machine, len(rows))
        runs["p"] = rows
        if isinstance(policy, Law):
            runs["memory"] = policy.memory
        return runs, runs.follow(script)

    def _credit(self, runs: Runs) -> Floats:
        credit = runs["credit"][:, 0]
        return np.where((credit < 0) | np.isfinite(runs["x"]).all(axis=1), credit, np.nan)

    def _finish(
        self, rows: Floats, policy: Policy, days: Floats, table: Floats, tracks: Floats, credit: Floats
    ) -> Ensemble:
        """Runs that were too stiff go to the judge. So do undefined ones, until it has agreed a few times."""
        sizes = Ensemble.sizes_of(self.model)
        ensemble, reasons, judged = Ensemble(sizes, table, tracks), [], 0
        for k in np.flatnonzero(~(credit >= 0) | ensemble.failed | np.isnan(ensemble.worst)):
            table[k], tracks[k] = np.nan, np.nan
            if credit[k] < 0 or len(reasons) < _CHECKED:
                judged += 1
                try:
                    run = judge(self.model, policy, rows[k])
                    _ = run.cost, run.limits  # these raise if they are undefined
                except EpiplanError as error:
                    reasons.append(getattr(error, "cause", str(error)))
                    continue
                table[k] = Bound(self._figures)(run.reduced, rows[k])
                if tracks.size:
                    tracks[k] = run.sample(Value(self.track), days)
        return Ensemble(sizes, table, tracks, list(dict.fromkeys(reasons))[:_CHECKED], judged)


def compiles(policy: Policy) -> bool:
    """Whether it can run inside the kernel, as a law in plain Python cannot."""
    return not isinstance(policy, Law) or isinstance(policy.review, ca.Function)


def noted_days(model: Model) -> Floats:
    """The days of paths: each whole day and the last, or the end of the scheme's step that passes it."""
    grid = np.append(every(0, model.days, model.step), model.days)
    whole = np.append(np.arange(np.ceil(model.days)), model.days)
    return grid[np.unique(np.searchsorted(grid, whole - 5 * INSTANT))]
