"""Li et al. 2020: contact rates that depend on disease status."""

from epiplan._studies.papers.li2020 import feedback, plans
from epiplan._studies.study import Study

STUDY = Study(
    "Li et al. 2020: contact rates that depend on disease status",
    'G. Li, S. Shivam, M. E. Hochberg, Y. Wardi and J. S. Weitz, "Disease-dependent interaction policies to '
    'support health and economic outcomes during the COVID-19 epidemic", preprint of 24 August 2020, '
    "HAL hal-03018339.",
    [*plans.PARTS, *feedback.PARTS],
)
