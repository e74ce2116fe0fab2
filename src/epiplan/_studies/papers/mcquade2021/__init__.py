"""McQuade et al. 2021: distancing, testing and tracing in New Jersey."""

from epiplan._studies.papers.mcquade2021 import beds, estimation, plans
from epiplan._studies.study import Study

STUDY = Study(
    "McQuade et al. 2021: control of a COVID-19 outbreak in New Jersey",
    "S. T. McQuade, R. Weightman, N. J. Merrill, A. Yadav, E. Trélat, S. R. Allred and B. Piccoli, "
    '"Control of COVID-19 outbreak using an extended SEIR model", Mathematical Models and Methods in Applied '
    "Sciences (2021).",
    [*beds.PARTS, *estimation.PARTS, *plans.PARTS],
)
