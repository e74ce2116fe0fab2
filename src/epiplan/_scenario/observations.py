"""The `[data.NAME]` tables: a published series, and what in the model it measures."""

import re
from typing import Annotated, Literal, Self, TypeAlias, get_args

from pydantic import BeforeValidator, Field, model_validator

from epiplan._data.options import ReadOptions
from epiplan._errors import InputError, suggest
from epiplan._scenario.expression import Call, Node
from epiplan._scenario.fields import Expression, Table

NoiseKind: TypeAlias = Literal["normal", "lognormal", "poisson", "negative_binomial"]


def _noise_kind(raw: object) -> str:
    """Capitals, hyphens and spaces do not matter."""
    kinds = {kind.replace("_", ""): kind for kind in get_args(NoiseKind)}
    kinds |= {"gaussian": "normal", "negbin": "negative_binomial"}
    if (word := re.sub(r"[-_ ]", "", str(raw).lower())) not in kinds:
        raise InputError(f"'{raw}' is not a kind of noise", suggest(str(raw), get_args(NoiseKind)))
    return str(kinds[word])


NoiseName = Annotated[NoiseKind, BeforeValidator(_noise_kind)]
Spread = Annotated[float, Field(gt=0, allow_inf_nan=False, strict=True)]


def summed(matches: Node) -> Node | None:
    """The rate within new(rate), or None for a level."""
    if isinstance(matches, Call) and matches.function == "new" and len(matches.arguments) == 1:
        return matches.arguments[0]
    return None


class Observations(Table, ReadOptions):
    file: str
    """Looked for beside the scenario, then under EPIPLAN_DATA, then in the download cache."""
    url: str | None = None
    """The publisher's address, for `epiplan download`."""
    matches: Expression
    """An expression for a level, or new(expression) for a total over each reporting period."""
    noise: NoiseName = "normal"
    """How reports scatter about the truth."""
    sd: Spread | None = None
    """The standard deviation of normal noise, or of lognormal noise's logarithm. Estimated by default."""
    dispersion: Spread | None = None
    """Negative-binomial noise has the variance mean + mean² / dispersion. Estimated by default."""
    label: str = ""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for key, kinds in (("sd", ("normal", "lognormal")), ("dispersion", ("negative_binomial",))):
            if getattr(self, key) is not None and self.noise not in kinds:
                raise InputError(
                    f"{self.noise} noise takes no '{key}'", f'Remove it, or set noise = "{kinds[0]}".', key
                )
        if self.cumulative and summed(self.matches) is None:
            raise InputError(
                "'cumulative' turns running totals into new events, but 'matches' is a level",
                "Write matches = \"new(flow)\", or remove 'cumulative' to match the running total itself.",
                "cumulative",
            )
        return self
