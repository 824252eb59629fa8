"""An output as an STTP publisher: a `transports.OutputServer`."""

import ssl
from collections.abc import Callable
from functools import partial

from c37118.aio import Limits, ServerHandler
from c37118.aio.feeds import Feed
from pdc_filter.conditioning.frames.record import SlotRecord
from pdc_filter.service.sttp import machine_code
from pdc_filter.service.sttp.offer import Offer, blocks_of
from pdc_filter.service.sttp.past import archived_values
from pdc_filter.service.transports import Offering
from sttpwire.aio.endpoint import SttpEndpoint
from sttpwire.aio.publisher import Publisher

_NO_ARCHIVE = "this output is not archived; give pdc-filter an [archive], and do not set archive = false on the output"


class SttpServer(Publisher):
    def __init__(
        self, endpoint: SttpEndpoint, limits: Limits, handler: ServerHandler, tls: ssl.SSLContext | None
    ) -> None:
        super().__init__(endpoint, limits=limits, handler=handler, tls=tls, bind=machine_code.bind)
        self._offering: Offering | None = None
        self._offer: Offer | None = None

    def offer(self, offering: Offering) -> None:
        """Subscribers hear of it only if the metadata differs."""
        before, self._offering = self._offering, offering
        if self._offer is None or before is None or (before.frame, before.info) != (offering.frame, offering.info):
            old, self._offer = self._offer, None
            self._offer = Offer(offering.frame, blocks_of(offering.frame, offering.info))
            if old and old.catalog.metadata == self._offer.catalog.metadata:
                self._offer.catalog = old.catalog
        self.set_past(partial(archived_values, offering.archived, self._offer) if offering.archived else _NO_ARCHIVE)
        self.set_catalog(self._offer.catalog)

    def send_record(self, record: SlotRecord) -> bytes | None:
        offer, offering = self._offer, self._offering
        if not (offer and offering and (self.has_clients or offering.archived)):
            return None
        self.publish(values := offer.values(record, offering.originals))
        return offer.note(record, values) if offering.archived else None

    def send(self, frame: bytes) -> None:
        """Only the last slots under an older plan come this way, and no subscriber can have asked for those."""

    def watch_feeds(self, on_switch: Callable[[Feed], None] | None) -> set[Feed]:
        """A subscriber that was away asks for past time itself."""
        return set()
