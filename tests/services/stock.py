"""A grpcio service, shop.Stock, whose messages are plain bytes: stock.py PORT"""

import itertools
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import grpc

CALLS = itertools.count()


def wait(seconds: bytes, _: grpc.ServicerContext) -> bytes:
    time.sleep(float(seconds))
    return b"done"


def time_left(_: bytes, context: grpc.ServicerContext) -> bytes:
    return str(context.time_remaining()).encode()


def relay(port: bytes, context: grpc.ServicerContext) -> bytes:
    """Works for a second, and then calls TimeLeft through the gateway."""
    time.sleep(1)
    with grpc.insecure_channel(f"127.0.0.1:{int(port)}", [("grpc.enable_http_proxy", 0)]) as channel:
        return channel.unary_unary("/shop.Stock/TimeLeft")(b"", timeout=context.time_remaining())


def give_up(_: bytes, context: grpc.ServicerContext) -> None:
    context.abort(grpc.StatusCode.DEADLINE_EXCEEDED, "there is too little time")


def fail(status: bytes, context: grpc.ServicerContext) -> None:
    context.abort(grpc.StatusCode[status.decode()], "as asked")


def fail_late(status: bytes, context: grpc.ServicerContext) -> Iterator[bytes]:
    """Has its status in the trailers."""
    yield b"begun"
    fail(status, context)


def every_other(_: bytes, context: grpc.ServicerContext) -> bytes:
    if next(CALLS) % 2 == 0:
        fail(b"UNAVAILABLE", context)
    return b"done"


def check(request: bytes, _: grpc.ServicerContext) -> bytes:
    """gRPC's health protocol: the status SERVING, or NOT_SERVING for a service whose name has this port in it."""
    return b"\x08\x02" if sys.argv[1].encode() in request else b"\x08\x01"


def watch(count: bytes, _: grpc.ServicerContext) -> Iterator[bytes]:
    for number in range(int(count)):
        yield str(number).encode()
        time.sleep(0.5)


if __name__ == "__main__":
    unary = {"Get": wait, "Recount": wait, "Reset": wait, "TimeLeft": time_left, "Relay": relay, "GiveUp": give_up}
    unary |= {"Fail": fail, "EveryOther": every_other, "Port": lambda *_: sys.argv[1].encode()}
    methods = {name: grpc.unary_unary_rpc_method_handler(handler) for name, handler in unary.items()}
    methods["Watch"] = grpc.unary_stream_rpc_method_handler(watch)
    methods["FailLate"] = grpc.unary_stream_rpc_method_handler(fail_late)
    services = {"shop.Stock": methods, "grpc.health.v1.Health": {"Check": grpc.unary_unary_rpc_method_handler(check)}}
    handlers = [grpc.method_handlers_generic_handler(name, service) for name, service in services.items()]
    server = grpc.server(ThreadPoolExecutor(), handlers)
    server.add_insecure_port(f"127.0.0.1:{sys.argv[1]}")
    server.start()
    server.wait_for_termination()
