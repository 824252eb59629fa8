"""Which of a PMU's phasors are three-phase sets, their sequence channels, and voltage-current pairs.

components   the symmetrical-component transform, and three-phase power
sets         what is found. Phasors are numbered from 0 within their PMU
names        what one name says
declared     sets from CFG-3 and names alone, so that a layout never depends on data
observed     sets from the data, where those say nothing
"""

from pdc_filter.recovery.three_phase.components import TO_SEQUENCES, Component, power, to_phases, to_sequences
from pdc_filter.recovery.three_phase.declared import declared_sets, sequence_name
from pdc_filter.recovery.three_phase.observed import observed_sets
from pdc_filter.recovery.three_phase.sets import Label, PhaseSet, power_pairs

__all__ = [
    "TO_SEQUENCES",
    "Component",
    "Label",
    "PhaseSet",
    "declared_sets",
    "observed_sets",
    "power",
    "power_pairs",
    "sequence_name",
    "to_phases",
    "to_sequences",
]
