"""Stands in for a PMU that is away for seconds or minutes, from the PMUs that are still live."""
