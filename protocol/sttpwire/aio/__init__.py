"""STTP publishers and subscribers on asyncio, over TCP and TLS. Either end may be the one that dials.

Addresses, TLS, allow-lists and the limits on clients are those of `c37118.aio`, so that each rule has one home.
"""
