"""pyPMU (`synchrophasor`) as an independent live source and client.

It needs an integer FREQ and no time-quality bits, and its STAT decoding is wrong. Its calls block, so make them
through `asyncio.to_thread`.
"""

import collections
import collections.abc
import logging
import queue
import socket
import threading
from contextlib import contextmanager, suppress

collections.Sequence = collections.abc.Sequence  # gone since Python 3.10

from synchrophasor import frame  # noqa: E402
from synchrophasor.pdc import Pdc  # noqa: E402
from synchrophasor.pmu import Pmu  # noqa: E402

__all__ = ["GOOD_STAT", "Source", "client", "frame"]

HOST = "127.0.0.1"
GOOD_STAT = ("ok", True, "timestamp", False, False, False, 0, "<10", 0)
_ONE_FRAME_AT_A_TIME = 4  # with a larger buffer it reads past the end of a frame, and loses the next

for peer in Pdc, Pmu:
    peer.logger.setLevel(logging.ERROR)


@contextmanager
def client(port, idcode):
    """A connected `Pdc`: call `get_config()`, `start()`, and then `get().get_measurements()` for each frame."""
    pdc = Pdc(idcode, HOST, port, buffer_size=_ONE_FRAME_AT_A_TIME)
    pdc.run()
    pdc.pmu_socket = _Link(pdc.pmu_socket)
    try:
        yield pdc
    finally:
        pdc.quit()


class _Link:
    """pyPMU spins for ever on a closed socket, so the end of the stream becomes an error."""

    def __init__(self, sock):
        self._sock = sock
        sock.settimeout(30)

    def recv(self, size):
        if data := self._sock.recv(size):
            return data
        raise EOFError("the peer hung up")

    def __getattr__(self, name):
        return getattr(self._sock, name)


class Source:
    """One PMU with a float polar voltage and current, served by pyPMU's own connection handler.

    As pyPMU does, it hangs up on a CFG-3 request. What is given to `send` waits until a client has data on.
    """

    def __init__(self, idcode=7, rate=50):
        self.idcode, self.rate, self.connections = idcode, rate, 0
        self.config = frame.ConfigFrame2(
            idcode, 1_000_000, 1, "pyPMU", idcode, (True, True, True, False), 2, 0, 0,
            ["VA", "IA"], [(915527, "v"), (45776, "i")], [], [], 50, 1, rate, soc=1, frasec=1,
        )  # fmt: skip
        self._frames, self._links = queue.Queue(), []
        self._listener = socket.create_server((HOST, 0))
        self.url = f"tcp://{HOST}:{self._listener.getsockname()[1]}/{idcode}"

    def send(self, soc, fracsec, phasors, deviation_mhz=0):
        """Queue a frame of (magnitude, radians) pairs, and return its bytes."""
        data = frame.DataFrame(self.idcode, GOOD_STAT, phasors, deviation_mhz, 0, [], [], self.config)
        data.set_soc(soc)
        data.set_frasec(fracsec)
        self._frames.put(raw := data.convert2bytes())
        return raw

    def __enter__(self):
        threading.Thread(target=self._serve, daemon=True).start()
        return self

    def __exit__(self, *_):
        for sock in self._listener, *self._links:
            with suppress(OSError):
                sock.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _serve(self):
        """In a thread, where pyPMU would fork a process that a test could not clean up."""
        header = frame.HeaderFrame(self.idcode, "pyPMU source", soc=1, frasec=1)
        with suppress(OSError):
            while True:
                link, address = self._listener.accept()
                self._links.append(link)
                self.connections += 1
                arguments = self.idcode, self.rate, self.config, self.config, None, header, _ONE_FRAME_AT_A_TIME
                Pmu.pdc_handler(_Link(link), address, self._frames, *arguments, False, logging.ERROR)
