"""Real clients, which print what they get.

client.py PORT HOST websocket PATH MESSAGE
client.py PORT HOST grpc METHOD MESSAGE [DEADLINE_SECONDS [TIMES]]
"""

import socket
import sys
import time

import grpc
from websockets.sync.client import connect


def talk(port: int, host: str, path: str, message: str) -> None:
    with connect(f"ws://{host}{path}", sock=socket.create_connection(("127.0.0.1", port))) as connection:
        # Longer than the route's timeout.
        time.sleep(2)
        connection.send(message)
        print(connection.recv())


def call(port: int, host: str, method: str, message: str, deadline: str = "", times: str = "1") -> None:
    options = [("grpc.default_authority", host), ("grpc.enable_http_proxy", 0)]
    with grpc.insecure_channel(f"127.0.0.1:{port}", options) as channel:
        for _ in range(int(times)):
            try:
                replies = channel.unary_stream(method)(message.encode(), timeout=float(deadline) if deadline else None)
                print(*(reply.decode() for reply in replies))
            except grpc.RpcError as error:
                print(error.code().name)


if __name__ == "__main__":
    port, host, protocol, *arguments = sys.argv[1:]
    {"websocket": talk, "grpc": call}[protocol](int(port), host, *arguments)
