"""An epidemic with one lockdown dial, for the optimiser's tests."""

from toy import extended, sir

import epiplan

WEEKLY = {"controls.lockdown.every": 7, "time.days": 364, "seeds": [6000, 1600]}


def two_ages(**changes):
    """Germany's model with weekly decisions and a later start."""
    return epiplan.load("germany", set=WEEKLY | changes)


def lockdown(days=200, u=None, **tables):
    """SIR in shares, with infection cut by u. Further entries are added to its tables."""
    own = {
        "controls": {"u": {"min": 0, "max": 0.8, "every": 5} | (u or {})},
        "flows": {"infection": {"from": "S", "to": "I", "rate": "beta * (1 - u) * S * I"}},
        "costs": {"measures": "integral(u^2)"},
    }
    numbers = {name: tables.pop(name) for name in ("beta", "gamma", "seeds") if name in tables}
    return sir(days, **numbers, **extended(own, tables))
