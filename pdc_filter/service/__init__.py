"""The running filter: settings, sources, outputs, journal, metrics and dashboard."""
