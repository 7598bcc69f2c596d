"""Keeping our connections and ports from forks.

A fork that held them would keep them open after we had closed them, or had died.
"""

import asyncio
import os
import selectors
import socket
import weakref

_selectors: weakref.WeakSet[selectors.BaseSelector] = weakref.WeakSet()
private_sockets: weakref.WeakSet[socket.socket] = weakref.WeakSet()  # those of no loop


def private_loop() -> asyncio.AbstractEventLoop:
    _selectors.add(selector := selectors.DefaultSelector())
    return asyncio.SelectorEventLoop(selector)


def _let_go() -> None:
    """Each descriptor keeps its number, since an object that owns it may close it later."""
    null = os.open(os.devnull, os.O_RDWR)
    for selector in _selectors:
        if watched := selector.get_map():
            # Both share one epoll, through which the child could undo what the parent watches.
            own = [selector.fileno()] if hasattr(selector, "fileno") else []
            for descriptor in [*(key.fd for key in watched.values()), *own]:
                os.dup2(null, descriptor, inheritable=False)
    for descriptor in {own.fileno() for own in private_sockets} - {-1}:
        os.dup2(null, descriptor, inheritable=False)
    _selectors.clear()
    private_sockets.clear()
    os.close(null)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_let_go)
