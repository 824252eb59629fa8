"""The read-only HTTP side of the service: metrics, health, a JSON status and the dashboard."""

from pdc_filter.service.web.server import WebServer

__all__ = ["WebServer"]
