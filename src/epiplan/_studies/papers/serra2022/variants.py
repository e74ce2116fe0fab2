"""Behaviour, periodic lockdowns, the USA, a latent stage and other costs."""

from functools import partial
from typing import Any

from epiplan._studies.papers.serra2022.common import NAME, course, days_full, measures, priced, spells
from epiplan._studies.study import Chart, Done, Findings, Part, Plot, Record, Row, planned, simulated

CAUTIONS, WEIGHTS = (0.2, 0.6, 1), (0.2, 1, 5)
USA = {
    "size": [255e6, 74e6],
    "contacts": [[7.4, 2.3], [8.2, 2.6]],
    "phi": 0.04,
    "gamma": 0.14,
    "icu_per_head": 26e-5,
    "horizon": 540,
}


def behaviour(done: Done) -> Findings:
    alone = simulated(f"{NAME}-behaviour", {"caution": 1, "alarm": 2}).curves
    load = alone["icu_load"]
    waves = ((load > load.shift(1)) & (load > load.shift(-1))).sum()
    unplanned = Plot("No lockdown, caution 1", x="Day").line(alone.index, load, "Intensive-care load")
    plots = [course(f"Caution {c}", done["caution", c]) for c in CAUTIONS] + [unplanned]
    for plot, curves in zip(plots, [*(done["caution", c].curves for c in CAUTIONS), alone], strict=True):
        plot.line(curves.index, curves["activity"], "Activity", dash="dot")
    strictest = {c: done["caution", c].policy["lockdown"].max() for c in CAUTIONS}
    eased = strictest[0.2] / done["weight", 1].policy["lockdown"].max()
    return [
        "The paper gives its caution, delta, for the first case only. We took 0.6 and 1 for the others.",
        Chart(plots, "Figures 6 and G1."),
        *(row for c in CAUTIONS for row in measures(f"Caution {c}", done["caution", c])),
        Row(
            "Caution 0.2: strictest lockdown, over that without caution",
            "slightly less",
            eased,
            between=(0.8, 1),
            source="Figure 6A",
        ),
        Row("Caution 0.6: spells of lockdown", 2, len(spells(done["caution", 0.6])), source="Figure 6B"),
        Row(
            "Caution 1: day of the strictest lockdown",
            "late",
            done["caution", 1].curves["lockdown"].idxmax(),
            between=(365 / 2, None),
            source="Figure 6C",
        ),
        Row("Caution alone: waves", "oscillates", waves, between=(2, None), source="Figure G1"),
    ]


def periodic_run(phase: int) -> Record:
    rule = f"where(mod(t, {2 * phase}) < {phase}, strictest, 0)"
    return simulated(NAME, {"policies.periodic.set.lockdown": rule}, "periodic")


def periodic(_: Done) -> Findings:
    plots, rows = [], []
    for phase in (60, 73):
        run, title = periodic_run(phase), f"Phases of {phase} days"
        plots.append(course(title, run))
        rows += [
            Row(f"{title}: share of output lost", 0.5, run.outcomes["output_lost"], 0.02, source="Figure C1"),
            Row(
                f"{title}: day that intensive care fills",
                "in the second open phase",
                run.outcomes["first_day_full"],
                between=(3 * phase, 4 * phase),
                source="Figure C1",
            ),
        ]
    return [
        "The paper's phases last about two months. We begin locked down, and try 60 days and a fifth of "
        "the year.",
        Chart(plots, "Figure C1."),
        *rows,
    ]


def usa(done: Done) -> Findings:
    cases = {
        f"USA{', batching' * batching}, weight {weight}": done["USA", batching, weight]
        for batching in (0, 1)
        for weight in WEIGHTS
    }
    return [
        "The paper gives neither its weights nor the first infections. We took Germany's, and 540 days.",
        Chart([priced(title, run) for title, run in cases.items()], "Figure F1."),
        *(row for title, run in cases.items() for row in measures(title, run)),
        Row(
            "USA, weight 1: days at capacity",
            "longer than Germany's 124",
            days_full(done["USA", 0, 1]),
            between=(124, None),
            source="Figure F1",
        ),
    ]


def seir(done: Done) -> Findings:
    cases = {f"SEIR, weight {weight}": done["SEIR", weight] for weight in (0.2, 0.8, 1, 5)}
    return [
        "The paper finds plans like those without a latent stage, at weights that it does not give. So do "
        "we at 0.2 and 0.8. At 1 and 5 the best plan found begins with weeks of the strictest lockdown, "
        "after which only about one person is still infectious. A model of continuous numbers means little "
        "there.",
        Chart([priced(title, run) for title, run in cases.items()], "Figure H1."),
        *(row for title, run in cases.items() for row in measures(title, run)),
        Row(
            "SEIR, weight 0.2: share of output lost",
            "like SIR's 0.14",
            done["SEIR", 0.2].outcomes["output_lost"],
            between=(0.12, 0.16),
            source="Figure H1",
        ),
        Row(
            "SEIR, weight 5: share of output lost",
            "like SIR's 0.48",
            done["SEIR", 5].outcomes["output_lost"],
            between=(0.46, 0.5),
            source="Figure H1",
        ),
    ]


COSTS = {
    "Exponential": {"costs.society": "integral((exp(lockdown / strictest) - 1)^2)"},
    "Cobb-Douglas": {"costs.economy": "integral(1 - at_work^2)"},
}
AS_PRINTED = {"costs.economy": "integral((1 - at_work)^2)"}


def other_costs(done: Done) -> Findings:
    cases = {f"{name}, weight {weight}": done[name, weight] for name in COSTS for weight in WEIGHTS}
    sooner = spells(done["weight", 1])[-1][1] - spells(done["Cobb-Douglas", 1])[-1][1]
    return [
        "With W the share at work, the paper prints the Cobb-Douglas cost as (1 − W)². We read it as 1 − "
        "W², the loss of an output of W², which shortens the second bump of the lockdown as the paper "
        "describes.",
        Chart([priced(title, run) for title, run in cases.items()], "Figure H2."),
        *(row for title, run in cases.items() for row in measures(title, run)),
        *measures("Cobb-Douglas as printed, weight 1", done["as printed"]),
        Row(
            "Exponential, weight 1: share of output lost",
            "like the quadratic's 0.18",
            done["Exponential", 1].outcomes["output_lost"],
            between=(0.16, 0.2),
            source="Figure H2",
        ),
        Row(
            "Cobb-Douglas, weight 1: days by which lockdown ends sooner",
            "a shorter second bump",
            sooner,
            between=(0, None),
            source="Figure H2",
        ),
    ]


def _plan(changes: dict[str, Any], weight: float = 1, variant: str = "") -> partial[Record]:
    return partial(planned, NAME + variant, changes | {"health_weight": weight})


_BASE: dict[Any, Any] = {("weight", 1): _plan({})}
PARTS = [
    Part(
        "Behaviour",
        behaviour,
        _BASE | {("caution", c): _plan({"caution": c}, 1, "-behaviour") for c in CAUTIONS},
    ),
    Part("Periodic lockdown", periodic),
    Part("The USA", usa, {("USA", b, w): _plan(USA | {"batching": b}, w) for b in (0, 1) for w in WEIGHTS}),
    Part("A latent stage", seir, {("SEIR", w): _plan({}, w, "-seir") for w in (0.2, 0.8, 1, 5)}),
    Part(
        "Other costs",
        other_costs,
        _BASE
        | {(name, w): _plan(changes, w) for name, changes in COSTS.items() for w in WEIGHTS}
        | {"as printed": _plan(AS_PRINTED)},
    ),
]
