"""Serra et al. 2022: lockdown of two age groups under an intensive-care limit."""

from epiplan._studies.papers.serra2022 import estimation, plans, variants
from epiplan._studies.study import Study

STUDY = Study(
    "Serra et al. 2022: optimal policies for mitigating pandemic costs",
    "M. Serra, S. al-Mosleh, S. Ganga Prasath, V. Raju, S. Mantena, J. Chandra, S. Iams and L. Mahadevan, "
    '"Optimal policies for mitigating pandemic costs: a tutorial model", Physical Biology 19 (2022) 055001.',
    [*plans.PARTS, *variants.PARTS, *estimation.PARTS],
)
