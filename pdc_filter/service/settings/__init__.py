"""The service's settings, from a TOML file or from a mapping of the same shape."""

from pdc_filter.service.settings.loading import load_settings, parse_settings
from pdc_filter.service.settings.model import OutputSettings, Settings, SourceSettings

__all__ = ["OutputSettings", "Settings", "SourceSettings", "load_settings", "parse_settings"]
