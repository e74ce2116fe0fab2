"""The main text: weights, batching, sensitivity and replay."""

import math
from functools import partial
from typing import Any

import pandas as pd

import epiplan
from epiplan._studies.papers.serra2022.common import (
    NAME,
    continued,
    course,
    days_full,
    measures,
    priced,
    spells,
)
from epiplan._studies.study import Chart, Done, Findings, Part, Plot, Row, planned, simulated

# Table 1: the share of output lost, deaths a head, and days at capacity.
TABLE_1 = {0.2: (0.14, 0.0036, 158), 1: (0.18, 0.003, 124), 5: (0.48, 4e-5, 0)}
BATCHED = (0.20, 0.0017, 48)


def weighted(weight: float, batching: int = 0) -> dict[str, float]:
    return {"health_weight": weight, "batching": batching}


def threshold(batching: int) -> float:
    """The constant lockdown at which infections neither grow nor fall."""
    from scipy.optimize import brentq

    def growth(level: float) -> float:
        steady = pd.DataFrame({"day": [0], "lockdown": [level]})
        load = simulated(NAME, {"batching": batching, "horizon": 60}, steady).curves["icu_load"]
        return math.log(load[60] / load[50])

    return float(brentq(growth, 0.2, 0.7, xtol=1e-5))


def weights(done: Done) -> Findings:
    base, strict, local, best = done["weight", 1], done["weight", 5], done["mitigation"], done["weight", 1.35]
    curves, terms = base.curves, Plot("Costs a day", x="Day")
    terms.line(curves.index, curves["icu_load"], "Health cost")
    terms.line(curves.index, 1 - curves["at_work"], "Economic cost")
    terms.line(curves.index, (curves["lockdown"] / 0.85) ** 2, "Social cost")
    return [
        "Costs and the limit divide by 80% of the intensive-care beds, and a day counts as at capacity "
        "above 95% of that. Both come from the authors' program.",
        Chart([course("The best plan", base), terms], "Equal weights (figure 2)."),
        "There are two families of locally best plans. Mitigation waits, holds intensive care at capacity "
        "and relaxes. Suppression holds the epidemic at its threshold from the first day, and lets go only "
        "because nothing after the last day counts. At a health weight of 1.35 the paper shows mitigation, "
        f"which costs {local.cost / best.cost - 1:.0%} more than suppression.",
        Chart(
            [
                priced("Weight 0.2", done["weight", 0.2]),
                priced("Weight 1.35, mitigation", local),
                priced("Weight 5", strict),
                priced("Weight 1, suppression", done["suppression"]),
                priced("Weight 1.35, best", best),
                priced("Weight 1, best", base),
            ],
            "Above: the cases of figure 3. Below: the rival families.",
        ),
        *(row for w, table in TABLE_1.items() for row in measures(f"Weight {w}", done["weight", w], table)),
        *measures("Weight 1, suppression", done["suppression"]),
        *measures("Weight 1.35, mitigation", local),
        *measures("Weight 1.35, best", best),
        Row(
            "Weight 1.35, mitigation: days at capacity",
            "fewer than at weight 1",
            days_full(local),
            between=(None, 124),
            source="Figure 3",
        ),
        Row("Weight 1: day of the strictest lockdown", 50, curves["lockdown"].idxmax(), 5, source="Figure 2"),
        Row("Weight 5: lockdown on day 100", 0.55, strict.curves["lockdown"][100], 0.03, source="Figure 3"),
        Row("Lockdown that stops growth", 0.55, done["threshold", 0], 0.01, source="Section 3.1"),
    ]


def batching(done: Done) -> Findings:
    local, best = done["batched mitigation"], done["batching", 0.7]
    saved = 1 - done["batching", 0.2].outcomes["output_lost"] / done["weight", 0.2].outcomes["output_lost"]
    return [
        "Table 1 sets its batching column beside a health weight of 1, where we find only suppression. Its "
        "figures are those of mitigation at a weight of 0.7, about the highest at which that family "
        f"exists, so we compare them there. That plan costs {local.cost / best.cost - 1:.0%} more than "
        "suppression at the same weight.",
        Chart(
            [priced("Weight 0.7, mitigation", local)]
            + [priced(f"Weight {weight}, best", done["batching", weight]) for weight in (0.7, 0.2, 5)],
            "Alternating shifts (figure 4C to E).",
        ),
        *measures("Batching, weight 0.7, mitigation", local, BATCHED),
        *(row for w in (0.2, 0.7, 1, 5) for row in measures(f"Batching, weight {w}", done["batching", w])),
        Row(
            "Batching, weight 1: deaths a head",
            BATCHED[1],
            done["batching", 1].outcomes["deaths_per_head"],
            BATCHED[1] / 8,
            source="Table 1",
        ),
        Row("Batching, weight 0.2: loss of output avoided, %", 40, 100 * saved, 5, source="Section 3.2"),
        Row(
            "Batching, weight 5: lockdown on day 100",
            0.33,
            done["batching", 5].curves["lockdown"][100],
            0.03,
            source="Figure 4E",
        ),
        Row("Batching: lockdown that stops growth", 0.33, done["threshold", 1], 0.01, source="Section 3.2"),
    ]


SHIFTS = {
    "baseline": "Everyone, at half their contacts",
    "fixed": "The same half always out",
    "alternating": "Halves alternating in a 7-day cycle",
    "averaged": "The batching model",
}


def shifts(_: Done) -> Findings:
    runs = {label: simulated(f"{NAME}-shifts", {}, policy) for policy, label in SHIFTS.items()}
    plot = Plot("Share infectious", x="Day", log=True)
    for (label, run), dash in zip(runs.items(), ("solid", "solid", "solid", "dash"), strict=True):
        plot.line(run.curves.index[:200], run.curves["infectious"].iloc[:200], label, dash=dash)
    infected = {label: 100 * run.outcomes["ever_infected"] for label, run in runs.items()}
    ratio = infected[SHIFTS["alternating"]] / infected[SHIFTS["averaged"]]
    return [
        Chart(plot, "R0 = 3, and half of all contacts are cut (figures 4B and D1)."),
        *(Row(f"{label}: ever infected, %", None, share) for label, share in infected.items()),
        Row(
            "Infections with explicit shifts over the batching model's",
            "alike",
            ratio,
            between=(0.9, 1.1),
            source="Figure D1",
        ),
    ]


CHANGES: dict[str, dict[str, Any]] = {
    "Worst case": {"phi": 0.042, "gamma": 0.14},
    "Best case": {"phi": 0.032, "gamma": 0.21},
    "Young need 30% more care": {"needs_icu[young]": 1.3 * 0.0076},
    "Old need 30% more care": {"needs_icu[old]": 1.3 * 0.031},
    "30% more beds": {"icu_per_head": 1.3 * 34e-5},
}


def sensitivity(done: Done) -> Findings:
    base = done["weight", 1]
    rates, care = Plot("Transmission and recovery", x="Day"), Plot("Need and supply of care", x="Day")
    rows, lost = [], {name: done["local", name].outcomes["output_lost"] for name in CHANGES}
    for plot in (rates, care):
        plot.line(base.curves.index, base.curves["lockdown"], "Nominal")
    for name, changes in CHANGES.items():
        local = done["local", name]
        (rates if "phi" in changes else care).line(local.curves.index, local.curves["lockdown"], name)
        rows += measures(f"{name}, mitigation", local) + measures(f"{name}, best", done[name])
    young, old = lost["Young need 30% more care"], lost["Old need 30% more care"]
    shorter = spells(base)[-1][1] - spells(done["local", "30% more beds"])[-1][1]
    return [
        "Like the paper, we follow the mitigation plan as the parameters change. In the worst case, and "
        "when the old need more care, suppression is slightly cheaper.",
        Chart([rates, care], "The lockdown (figure 5A and B)."),
        *rows,
        Row(
            "Young need more care: output lost, over nominal",
            "more",
            young / base.outcomes["output_lost"],
            between=(1, None),
            source="Figure 5B",
        ),
        Row(
            "Old need more care: output lost, over the young's case",
            "more",
            old / young,
            between=(1, None),
            source="Figure 5B",
        ),
        Row("30% more beds: days by which lockdown is shorter", 70, shorter, 10, source="Figure 5B"),
    ]


FACTORS = (0.1, 0.5, 0.9, 1, 1.1, 2, 10)


def replayed() -> dict[tuple[float, float], pd.Series]:
    """The load under the nominal plan, by the factors on the first infections of the young and the old."""
    plan = epiplan.plan(NAME).policy
    return {
        (young, old): simulated(NAME, {"seeds": [134 * young, 40 * old]}, plan).curves["icu_load"]
        for young in FACTORS
        for old in FACTORS
    }


def replay(done: Done) -> Findings:
    loads, labels = done["replay"], [f"×{factor:g}" for factor in FACTORS]
    peaks = [[loads[young, old].max() for young in FACTORS] for old in FACTORS]
    grid = Plot("Peak load", x="First infections, young", y="First infections, old")
    paths = Plot("Load, with both groups scaled", x="Day")
    for factor in (0.1, 0.5, 1, 2, 10):
        paths.line(loads[factor, factor].index, loads[factor, factor], f"×{factor:g}")
    # The paper's figure divides by 30 beds per 100,000, and the limit by 27.2.
    worst = max(loads[factor, factor].max() for factor in (0.5, 2)) * 27.2 / 30
    return [
        "The plan for equal weights is applied unchanged to epidemics that began larger or smaller. One "
        "that began smaller overflows too: it is still growing when the plan relaxes.",
        Chart([grid.heatmap(labels, labels, peaks), paths.limit([0, 365], 1, "Capacity")], "Figure 5C to E."),
        *(Row(f"First infections ×{f:g}: peak load", None, loads[f, f].max()) for f in FACTORS if f != 1),
        Row(
            "First infections halved or doubled: peak load",
            "safe over a wide range",
            worst,
            between=(None, 1),
            source="Figure 5C",
            note="Against 30 beds per 100,000, as in that figure",
        ),
    ]


def _optima(key: str, batched: int, *each: float) -> dict[Any, Any]:
    return {(key, weight): partial(planned, NAME, weighted(weight, batched)) for weight in each}


PARTS = [
    Part(
        "The weight of health",
        weights,
        _optima("weight", 0, 0.2, 1, 1.35, 5)
        | {
            "mitigation": partial(continued, *map(weighted, (1, 1.3, 1.35))),
            "suppression": partial(continued, *map(weighted, (5, 1))),
            ("threshold", 0): partial(threshold, 0),
        },
    ),
    Part(
        "Batching",
        batching,
        _optima("weight", 0, 0.2)
        | _optima("batching", 1, 0.2, 0.7, 1, 5)
        | {
            "batched mitigation": partial(
                continued, *(weighted(w, 1) for w in (0.5, 0.65, 0.68, 0.69, 0.695, 0.7))
            ),
            ("threshold", 1): partial(threshold, 1),
        },
    ),
    Part("Explicit shifts", shifts),
    Part(
        "Sensitivity",
        sensitivity,
        _optima("weight", 0, 1)
        | {name: partial(planned, NAME, changes) for name, changes in CHANGES.items()}
        | {("local", name): partial(continued, {}, changes) for name, changes in CHANGES.items()},
    ),
    Part("Replaying the plan", replay, {"replay": replayed}),
]
