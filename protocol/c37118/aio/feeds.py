"""A hold on one TCP or TLS client of a server, for an owner that sends it older frames before the live ones."""

from collections.abc import Callable

from c37118.aio.channels import Connection
from c37118.aio.peers import FramePeer, FramePeers
from c37118.server import Replies
from c37118.stream_info import StreamInfo


class Feed:
    """It lasts as long as the connection. `changed` has the server work out again where live frames go."""

    def __init__(self, peers: FramePeers, peer: FramePeer, connection: Connection, changed: Callable[[], None]) -> None:
        self.name, self.host = peer.name, str(peer.address[0])
        self.connection = connection
        self._peers, self._peer, self._changed = peers, peer, changed

    @property
    def is_open(self) -> bool:
        return self._peers.by_address.get(self._peer.address) is self._peer

    @property
    def is_on(self) -> bool:
        """Whether the client is there, and has data on."""
        return self.is_open and self._peer.session.streaming

    @property
    def idcode(self) -> int | None:
        """That of the live stream."""
        return self._peers.replies.info.idcode if self._peers.replies else None

    def hold(self) -> None:
        """Keep live frames and changes of configuration from it, until `release`."""
        self._peer.is_held = True
        self._changed()

    def describe(self, info: StreamInfo) -> None:
        """While it is held: say what the frames that follow carry. Raises FrameError if that cannot be encoded."""
        self._announce(Replies(info))

    def release(self) -> None:
        self._peer.is_held = False
        if self._peers.replies:
            self._announce(self._peers.replies)
        self._changed()

    def cut(self, reason: str) -> None:
        """Drop it for being too slow."""
        self.connection.was_cut = True
        self._peers.counters.dropped_slow += self._peers.drop(self._peer, reason)

    def _announce(self, replies: Replies) -> None:
        for frame in self._peer.session.set_replies(replies):
            self.connection.write(frame)
