"""Repair of recorded data, where both sides of a gap are known."""

from pdc_filter.recovery.offline.imputer import METHODS, Imputation, context_slots, impute

__all__ = ["METHODS", "Imputation", "context_slots", "impute"]
