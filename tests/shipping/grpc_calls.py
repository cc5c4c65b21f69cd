"""A real gRPC client calls a real gRPC server through three nodes."""

from __future__ import annotations

import os
import queue
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import grpc
from common import example, require
from lab import Lab, Node

TIMEOUT = 60
LARGE = os.urandom(3_000_000)


class Service:
    """Messages are plain bytes, so no generated code is needed."""

    def __init__(self) -> None:
        self.watching = threading.Event()
        self.cancelled = threading.Event()

    def echo(self, request: bytes, context: grpc.ServicerContext) -> bytes:
        sent = {key: value for key, value in context.invocation_metadata()}
        context.set_trailing_metadata((("note-bin", sent.get("note-bin", b"")),))
        return request

    def count(self, request: bytes, _: grpc.ServicerContext) -> Iterator[bytes]:
        return (b"%d" % number for number in range(int(request)))

    def join(self, requests: Iterator[bytes], _: grpc.ServicerContext) -> bytes:
        return b"".join(requests)

    def chat(self, requests: Iterator[bytes], _: grpc.ServicerContext) -> Iterator[bytes]:
        return (request.upper() for request in requests)

    def fail(self, request: bytes, context: grpc.ServicerContext) -> Iterator[bytes]:
        yield from [b"first"] * int(request)
        context.abort(grpc.StatusCode.NOT_FOUND, "no such café")

    def watch(self, _: bytes, context: grpc.ServicerContext) -> bytes:
        context.add_callback(self.cancelled.set)
        self.watching.set()
        self.cancelled.wait(TIMEOUT)
        return b""

    def serve(self, lab: Lab) -> int:
        methods: dict[str, grpc.RpcMethodHandler[bytes, bytes]] = {
            "Echo": grpc.unary_unary_rpc_method_handler(self.echo),
            "Count": grpc.unary_stream_rpc_method_handler(self.count),
            "Join": grpc.stream_unary_rpc_method_handler(self.join),
            "Chat": grpc.stream_stream_rpc_method_handler(self.chat),
            "Fail": grpc.unary_stream_rpc_method_handler(self.fail),
            "Watch": grpc.unary_unary_rpc_method_handler(self.watch),
        }
        server = grpc.server(ThreadPoolExecutor(8))
        server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler("t.T", methods)])
        port = server.add_insecure_port(f"127.0.0.1:{lab.free_port()}")
        server.start()
        lab.callback(server.stop, 0)
        return port


def connect(node: Node) -> grpc.Channel:
    return grpc.insecure_channel(f"127.0.0.1:{node.port}", [("grpc.enable_http_proxy", 0)])


def check_unary(channel: grpc.Channel) -> None:
    echo: grpc.UnaryUnaryMultiCallable[bytes, bytes] = channel.unary_unary("/t.T/Echo")
    answer, call = echo.with_call(b"hello", TIMEOUT, (("note-bin", b"\0\xff"),))
    require(answer == b"hello", "a unary call is answered")
    trailers = {key: value for key, value in call.trailing_metadata()}
    require(trailers == {"note-bin": b"\0\xff"}, "metadata goes there, and comes back in trailers")
    require(echo(LARGE, TIMEOUT) == LARGE, "a message of 3 MB passes both ways")


def check_streams(channel: grpc.Channel) -> None:
    numbers = [b"%d" % number for number in range(500)]
    count: grpc.UnaryStreamMultiCallable[bytes, bytes] = channel.unary_stream("/t.T/Count")
    require(list(count(b"500", TIMEOUT)) == numbers, "the server streams")
    join: grpc.StreamUnaryMultiCallable[bytes, bytes] = channel.stream_unary("/t.T/Join")
    require(join(iter(numbers), TIMEOUT) == b"".join(numbers), "the client streams")

    said: queue.Queue[bytes] = queue.Queue()
    chat: grpc.StreamStreamMultiCallable[bytes, bytes] = channel.stream_stream("/t.T/Chat")
    answers, heard = chat(iter(said.get, b""), TIMEOUT), []
    for word in (b"one", b"two", b"three"):
        said.put(word)
        heard.append(next(answers))
    said.put(b"")
    require([*heard, *answers] == [b"ONE", b"TWO", b"THREE"], "both stream, taking turns")


def check_errors(channel: grpc.Channel) -> None:
    fail: grpc.UnaryStreamMultiCallable[bytes, bytes] = channel.unary_stream("/t.T/Fail")
    for before in (0, 2):
        heard, status = [], None
        try:
            for message in fail(b"%d" % before, TIMEOUT):
                heard.append(message)
        except grpc.RpcError as error:
            status = (error.code(), error.details())
        expected = ([b"first"] * before, (grpc.StatusCode.NOT_FOUND, "no such café"))
        require((heard, status) == expected, f"an error status follows {before} messages")


def check_cancelling(channel: grpc.Channel, service: Service) -> None:
    service.watching.clear()
    service.cancelled.clear()
    watch: grpc.UnaryUnaryMultiCallable[bytes, bytes] = channel.unary_unary("/t.T/Watch")
    call = watch.future(b"")
    require(service.watching.wait(TIMEOUT), "a watch reaches the server")
    call.cancel()
    require(service.cancelled.wait(TIMEOUT / 2), "cancelling it reaches the server too")


def main() -> None:
    with Lab() as lab:
        service = Service()
        nodes = lab.cluster(service.serve(lab), 3, file=example("grpc.toml"))
        for node in nodes:
            with connect(node) as channel:
                check_unary(channel)
                check_streams(channel)
                check_errors(channel)
                check_cancelling(channel, service)
        broken = sum(node.metric('treering_origin_errors_total{kind="broken"}') for node in nodes)
        require(broken == 0, "nothing was counted against the origin")


if __name__ == "__main__":
    main()
