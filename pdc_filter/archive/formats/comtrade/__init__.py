"""COMTRADE records of phasors (IEEE C37.111, 1991 to 2013), as a .cfg and .dat pair or as one .cff."""
