"""Estimating missing samples. Arrays in, arrays out; nothing here knows of frames."""

from pdc_filter.recovery.channels import Channels, Kind
from pdc_filter.recovery.offline import Imputation
from pdc_filter.recovery.plausible import impute
from pdc_filter.recovery.predictor import Filled, Predictor

__all__ = ["Channels", "Filled", "Imputation", "Kind", "Predictor", "impute"]
