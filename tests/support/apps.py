"""An application socket with a stand-in for the node behind it."""

import contextlib
import json
import queue
import random
import socket
import threading
import time
from collections import Counter

from freshslot_agent import InputError
from freshslot_agent.apps.dispatcher import Dispatcher
from freshslot_agent.apps.server import AppServer
from freshslot_agent.runtime.reactor import Reactor

HELLO = b'{"type": "hello", "version": 1}\n'


class CountingServer(AppServer):
    dropped_clients = 0

    def _drop(self, client, reason):
        self.dropped_clients += 1
        super()._drop(client, reason)


class Host:
    """Stepped by the test with `settle`, or run in a thread with `serving`."""

    def __init__(self, path):
        self.path = str(path)
        self.samples = []
        self.reactor = Reactor()
        self.counters = Counter()
        self.dispatcher = Dispatcher(self, random.Random(0), 0)
        self.server = CountingServer(self.path, self.reactor, self.dispatcher, lambda: None)
        self._calls = queue.SimpleQueue()
        self._sockets = []

    def publish(self, flow, payload, sampled_us, now_us):
        if flow == "wrong":
            raise InputError("no flow 'wrong' starts here")
        self.samples.append((flow, payload, sampled_us))

    def settle(self, passes=30):
        for _ in range(passes):
            self.reactor.wait(0)

    def connect(self, greet=True):
        connection = socket.socket(socket.AF_UNIX)
        self._sockets.append(connection)
        connection.connect(self.path)
        connection.setblocking(False)
        self.settle(1)
        if greet:
            assert self.ask(connection, HELLO) == [{"type": "hello", "version": 1}]
        return connection

    def ask(self, connection, data=b""):
        """The answers, each with its `payload` if it has one, then None if the agent hung up."""
        if data:
            connection.sendall(data)
        stream, ended = bytearray(), False
        while not ended:
            self.settle()
            try:
                chunk = connection.recv(2**21)
            except BlockingIOError:
                break
            except ConnectionResetError:
                chunk = b""
            stream += chunk
            ended = not chunk
        answers = []
        while stream:
            line, _, stream = stream.partition(b"\n")
            answers.append(json.loads(line))
            if "size" in answers[-1]:
                size = answers[-1]["size"]
                answers[-1]["payload"], stream = bytes(stream[:size]), stream[size:]
        return answers + [None] * ended

    def call(self, function, *args):
        """Run `function` in the serving thread, and wait for it."""
        done = threading.Event()
        self._calls.put((function, args, done))
        assert done.wait(30)

    @contextlib.contextmanager
    def serving(self):
        stop = threading.Event()

        def serve():
            while not stop.is_set():
                self.reactor.wait(2000)
                while not self._calls.empty():
                    function, args, done = self._calls.get()
                    function(*args)
                    done.set()

        thread = threading.Thread(target=serve)
        thread.start()
        try:
            yield self
        finally:
            stop.set()
            thread.join()
            self.close()

    def close(self):
        for connection in self._sockets:
            connection.close()
        self.server.close()
        self.reactor.close()


def eventually(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.005)
    return result
