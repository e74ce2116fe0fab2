"""Epidemics under a hospital limit, for the tests of feedback."""

import toy

import epiplan


def ward(days=140, **tables):
    """SIR with one weekly measure, and a ward that holds a tenth of the infectious."""
    own = {
        "parameters": {"beta": {"value": 0.3, "range": [0.25, 0.36]}, "share": 0.1, "beds": 0.008},
        "controls": {"u": {"min": 0, "max": 0.8, "every": 7}},
        "derived": {"patients": "share * I"},
        "flows": {"infection": {"from": "S", "to": "I", "rate": "beta * (1 - u) * S * I"}},
        "costs": {"effort": "integral(u^2)"},
        "limits": {"ward": "peak(patients) <= beds"},
    }
    return toy.sir(days, seeds=1e-3, **toy.extended(own, tables))


def two_ages(**policies):
    """Serra et al.'s Germany with weekly decisions and a larger outbreak on day 0."""
    return epiplan.load(
        "germany",
        set={
            "time.days": 364,
            "controls.lockdown.every": 7,
            "seeds": [6000, 1600],
            "beds": "27e-5 * sum(size)",
            "reach": [1, 1],
            **{f"policies.{name}": policy for name, policy in policies.items()},
        },
    )
