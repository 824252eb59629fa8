"""What the columns of a table, or the channels of a COMTRADE record, mean.

A format makes a `fields.Field` of each, with all that the file states. Then, in order:

names, dialects   what a name says, by whole words or as a known program spells it
phasors           which two fields are the halves of a phasor
scales            each one's unit, and the nominal frequency, as the values bear them out
checks            the readings that the values make implausible
fillers           the numbers that stand for "no value"
"""
