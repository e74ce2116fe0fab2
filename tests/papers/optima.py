"""Every optimal-control problem of four papers, with the best cost that an independent solver found.

`epiplan.load(case.scenario, set=case.changes)` is the problem. Tolerances are shares of the cost.
"""

from typing import Any, NamedTuple


class Case(NamedTuple):
    name: str
    scenario: str
    changes: dict[str, Any]
    cost: float
    tolerance: float


def _cases(scenario, tolerance, *rows):
    return [Case(f"{scenario} {name}", scenario, changes, cost, tolerance) for name, changes, cost in rows]


def _li(isolation, weight, convention=None):
    return {"isolation": isolation, "health_weight": weight, **(convention or {})}


_EXACT = {"time.scheme": None, "time.step": None}
_EARLY = {"time.plan_from": 30}
_LI = _cases(
    "li2020",
    1e-3,
    *(
        row
        for isolation, weight, euler, exact in [
            (0.25, 1e-4, 17.6402, 17.6394),
            (0.5, 1e-4, 17.6402, 17.6394),
            (0.75, 1e-4, 17.6402, 17.6394),
            (0.25, 1, 37687.0, 37658.1),
            (0.5, 1, 16293.8, 16305.4),
            (0.75, 1, 1927.26, 1982.88),
            (0.25, 1e4, 3.75095e8, 3.74828e8),
            (0.5, 1e4, 1.49278e8, 1.49409e8),
            (0.75, 1e4, 1.52341e7, 1.56235e7),
        ]
        for row in [
            (f"{isolation:.0%} weight {weight:g}", _li(isolation, weight), euler),
            (f"{isolation:.0%} weight {weight:g} exact", _li(isolation, weight, _EXACT), exact),
        ]
    ),
    ("25% from day 30", _li(0.25, 1, _EARLY), 37788.0),
    ("50% from day 30", _li(0.5, 1, _EARLY), 15805.2),  # another local optimum: 15936.4
    ("75% from day 30", _li(0.75, 1, _EARLY), 50.58),
)

_ONE = {"capacity": 1, "control_cost": 0.5}
_FOUR = {"control_cost": 20}
_FIVE = {"capacity": 0.1, "illness_cost": 2.5}
_EXPONENTIAL = {"cure_latest": 6, "derived.no_cure_yet": "exp(-2 / 3 * years)"}
_MAGIROU = _cases(
    "magirou2020", 2e-4, ("1", _ONE, 0.243032), ("2", _ONE | {"waning": 0.3}, 0.250312)
) + _cases(
    "magirou2020",
    3e-3,
    ("3", {}, 0.67381),
    ("4", _FOUR, 4.46875),
    ("5", _FIVE, 0.39795),
    ("3 s(1) >= 0.95", {"limits.suppressed": "at(s, year) >= 0.95"}, 1.13454),
    ("3 s(1) >= 0.9", {"limits.suppressed": "at(s, year) >= 0.9"}, 1.09982),
    ("3 A 0.6", {"control_cost": 0.6}, 0.33852),  # suppression: 0.36748
    ("3 A 0.5", {"control_cost": 0.5}, 0.30853),  # flattening: 0.30918
    ("3 A 0.4", {"control_cost": 0.4}, 0.24893),
    ("5 A 0.3", _FIVE | {"control_cost": 0.3}, 0.14720),  # suppression: 0.18374
    ("5 A 0.2", _FIVE | {"control_cost": 0.2}, 0.12446),  # flattening: 0.12811
    ("3 waning", {"waning": 0.3}, 0.77808),
    ("3 growing capacity", {"capacity_growth": 2}, 0.60828),
    ("3 three years", {"cure_latest": 3}, 0.68530),
    ("3 exponential cure", _EXPONENTIAL, 0.54384),
    ("4 three years", _FOUR | {"cure_latest": 3}, 4.47416),
    ("5 waning", _FIVE | {"waning": 0.3}, 0.41755),
    ("5 A 1", _FIVE | {"control_cost": 1}, 0.25732),
    ("5 A 1 s(1) >= 0.95", _FIVE | {"control_cost": 1, "limits.suppressed": "at(s, year) >= 0.95"}, 0.53553),
)

_ZONE = ("population", "R0", "D_E", "D_H", "alpha", "sigma", "r", "E0", "I0")
_ORANGE = dict(zip(_ZONE, (2835111, 3.26, 4.01, 10.87, 0.35, 0.17, 0.43, 15159.3, 1.33136), strict=True))
_YELLOW = dict(zip(_ZONE, (1845474, 1.66, 4, 7.52, 0.62, 0.32, 0.21, 5141.2, 407.32), strict=True))
_CONSTANT = {"derived.N": "population"}
_ONCE = {"costs.deaths": "death_price * final(D)"}
_MCQUADE = _cases(
    "mcquade2021",
    2e-3,
    ("red", {}, 1.20844e12),
    ("orange", _ORANGE, 5.88303e11),
    ("yellow", _YELLOW, 1.25659e11),
    ("red no beds", {"beds": 0}, 1.20844e12 * 1.0022),
    ("red 2000 beds", {"beds": 2000}, 1.20844e12 * 1.0004),
    ("red constant N", _CONSTANT, 1.17786e12),
    ("orange constant N", _ORANGE | _CONSTANT, 5.76734e11),
    ("yellow constant N", _YELLOW | _CONSTANT, 1.19260e11),
) + _cases(
    "mcquade2021",
    5e-3,
    ("red deaths once", _ONCE, 1.65758e10),
    ("orange deaths once", _ORANGE | _ONCE, 1.02637e10),
    ("yellow deaths once", _YELLOW | _ONCE, 3.17986e9),
)


def _weights(name, changes, costs):
    return [(f"{name} {w:g}".strip(), changes | {"health_weight": w}, cost) for w, cost in costs.items()]


_BATCHING = {"batching": 1}
_USA = {"size": [255e6, 74e6], "contacts": [[7.4, 2.3], [8.2, 2.6]], "phi": 0.04, "gamma": 0.14}
_USA |= {"icu_per_head": 26e-5, "horizon": 540}
_SERRA = [
    *_cases(
        "serra2022",
        3e-3,
        *_weights("weight", {}, {0.2: 117.21, 1: 266.27, 1.35: 298.15, 5: 307.08}),
        *_weights("batching", _BATCHING, {0.2: 79.64, 0.7: 148.51, 1: 149.87, 5: 156.05}),
        ("fast", {"phi": 0.042, "gamma": 0.14}, 401.22),
        ("slow", {"phi": 0.032, "gamma": 0.21}, 112.51),
        ("young need more care", {"needs_icu[young]": 1.3 * 0.0076}, 295.88),
        ("old need more care", {"needs_icu[old]": 1.3 * 0.031}, 297.08),
        ("more beds", {"icu_per_head": 1.3 * 34e-5}, 209.67),
        *_weights(
            "exponential",
            {"costs.society": "integral((exp(lockdown / strictest) - 1)^2)"},
            {0.2: 134.50, 1: 284.92, 5: 410.99},
        ),
        *_weights(
            "Cobb-Douglas", {"costs.economy": "integral(1 - at_work^2)"}, {0.2: 148.68, 1: 304.97, 5: 394.59}
        ),
        ("Cobb-Douglas as printed", {"costs.economy": "integral((1 - at_work)^2)"}, 207.00),
        *_weights("USA", _USA, {0.2: 259.70, 1: 517.44, 5: 577.23}),
        *_weights("USA batching", _USA | _BATCHING, {0.2: 167.32, 1: 300.52, 5: 307.35}),
    ),
    *_cases(
        "serra2022-behaviour",
        3e-3,
        *((f"{c:g}", {"caution": c}, cost) for c, cost in {0.2: 254.29, 0.6: 242.97, 1: 244.06}.items()),
    ),
    *_cases("serra2022-seir", 3e-3, *_weights("", {}, {0.2: 113.22, 0.8: 232.03})),
    *_cases("serra2022-seir", 6e-3, *_weights("", {}, {1: 247.86, 5: 264.94})),
]

CASES = [*_LI, *_MAGIROU, *_MCQUADE, *_SERRA]
