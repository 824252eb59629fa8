"""The words of the standard's schema for phasor data, which both reading and writing use.

An analog channel's phase field is a letter for its phase or sequence and then one for its part: "Am" and "Aa" are phase
A's magnitude and angle, "Pr" and "Pi" the positive sequence's rectangular parts. "F" and "df" are the frequency and its
rate of change. Status channels "T0" up are the time-quality byte, and "S0" to "SF" a PMU's STAT. Names are
"station:channel".
"""

from c37118.config import Component

TIME_QUALITY_NAMES = (
    *("TQ_CNT0", "TQ_CNT1", "TQ_CNT2", "TQ_CNT3", "TQ_LSPND", "TQ_LSOCC", "TQ_LSDIR", "TQ_RSV"),
    *(f"RESV{number}" for number in range(1, 9)),
)
STAT_NAMES = (
    *("TRG1", "TRG2", "TRG3", "TRG4", "UNLK1", "UNLK2", "SEC1", "SEC2", "SEC3", "SEC4"),
    *("CFGCH", "PMUTR", "SORT", "SYNC", "PMUERR", "DTVLD"),
)
MARK_NAME = "ESTIMATED"  # the status channel that we add for a PMU that has no STAT

PHASE_LETTERS: dict[int, str] = {
    Component.PHASE_A: "AR1",
    Component.PHASE_B: "BS2",
    Component.PHASE_C: "CT3",
    Component.POSITIVE_SEQUENCE: "P+",
    Component.NEGATIVE_SEQUENCE: "N-",
    Component.ZERO_SEQUENCE: "Z0",
}
"""Each is read, and the first is written."""
