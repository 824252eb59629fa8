"""The running filter: settings, sources, outputs, journal, metrics and dashboard.

::

    from pdc_filter.service.service import Service
    from pdc_filter.service.settings import parse_settings

    settings = parse_settings({"source": {"url": "tcp://127.0.0.1:4712/1"}, "output": {"listen": "tcp://:0"}})
    async with Service(settings) as service:
        port = service.endpoints()[0].port
"""
