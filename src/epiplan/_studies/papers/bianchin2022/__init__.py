"""Bianchin et al. 2022: online feedback optimisation of contact levels in Colorado."""

from epiplan._studies.papers.bianchin2022 import ensembles, estimation, regions, reopening
from epiplan._studies.study import Study

STUDY = Study(
    "Bianchin et al. 2022: reopening Colorado under a hospital limit",
    "G. Bianchin, E. Dall'Anese, J. I. Poveda, D. Jacobson, E. J. Carlton and A. G. Buchwald, \"Novel use of "
    "online optimization in a mathematical model of COVID-19 to guide the relaxation of pandemic mitigation "
    'measures", Scientific Reports 12 (2022).',
    [*ensembles.PARTS, *reopening.PARTS, *regions.PARTS, *estimation.PARTS],
)
