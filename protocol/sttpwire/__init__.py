"""STTP, wire version 2, as GPA's programs speak it. These names are not public yet, and may change in any release.

    messages, values, compact, tssc, cache, metadata, filters, subscription    the codec
    publisher, subscriber                                                      sessions, with no I/O
    aio                                                                        asyncio

`limits` says what a peer may ask, and `jobs` how long work is kept from holding up other peers.
"""
