"""The most that a peer may ask of us. 5,000 PMUs of 12 phasors have 140,000 signals, and each limit is above that."""

SIGNALS = 1 << 19  # in a cache, and so in a subscription or a data packet
MESSAGE_BYTES = 32 << 20  # openPDC subscribes with 74 bytes for each signal
INFLATED_BYTES = 256 << 20  # openPDC's metadata takes about 600 bytes for each signal
METADATA_ROWS = SIGNALS + (1 << 18)  # with devices and phasors
METADATA_COLUMNS = 200
METADATA_TEXT = 1 << 20  # bytes from one tag to the next
METADATA_DEPTH = 16
SETTINGS = 200  # in a subscription
BRACES = 8  # one inside another, in a setting
EXPRESSION_CHARACTERS = 16 << 20
EXPRESSION_DEPTH = 50  # of parentheses and NOT
EXPRESSION_TERMS = 20_000  # comparisons; a list after IN counts as one
EXPRESSION_SCANS = 3_000_000  # values that LIKE, < and ORDER BY must look at, one by one
PATTERN_CHARACTERS = 1_000  # after LIKE
