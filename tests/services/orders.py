"""A FastAPI service that has no settings for the gateway: orders.py PORT"""

import asyncio
import sys
import time
from collections.abc import AsyncIterable
from http.client import HTTPConnection
from typing import Annotated

import uvicorn
from fastapi import FastAPI, Header, Response, UploadFile, WebSocket
from fastapi.sse import EventSourceResponse

app = FastAPI(title="Orders")


@app.get("/orders/{order_id}")
async def get_order(order_id: int, seconds: float = 0) -> dict[str, int]:
    await asyncio.sleep(seconds)
    return {"order": order_id}


@app.post("/orders")
async def add_order() -> dict[str, int]:
    return {"order": 8}


@app.get("/orders/{order_id}/card", include_in_schema=False)
async def get_card(order_id: int) -> dict[str, int]:
    return {"card": order_id}


@app.get("/reports/{report_id}")
async def get_report(report_id: int, seconds: float = 0) -> dict[str, int]:
    await asyncio.sleep(seconds)
    return {"report": report_id}


@app.get("/events", response_class=EventSourceResponse)
async def events(count: int) -> AsyncIterable[int]:
    for number in range(count):
        yield number
        await asyncio.sleep(0.5)


@app.post("/uploads")
async def upload(file: UploadFile) -> dict[str, int]:
    return {"bytes": len(await file.read())}


@app.get("/files/{key:path}")
async def get_file(key: str) -> dict[str, str]:
    return {"key": key}


@app.get("/internal/env")
async def env() -> dict[str, str]:
    return {"password": "hunter2"}


@app.get("/relay", include_in_schema=False)
def relay(port: int, seconds: float, x_timeout_ms: Annotated[int, Header()]) -> Response:
    """Works for a while, and then calls a slow service through the gateway, with the time that is left."""
    deadline = time.monotonic() + x_timeout_ms / 1000
    time.sleep(seconds)
    connection = HTTPConnection("127.0.0.1", port)
    left = max(1, int((deadline - time.monotonic()) * 1000))
    connection.request("GET", "/b/x?delay=30000", headers={"x-timeout-ms": str(left)})
    reply = connection.getresponse()
    return Response(reply.read(), reply.status)


@app.websocket("/ws")
async def shout(socket: WebSocket) -> None:
    await socket.accept()
    async for text in socket.iter_text():
        await socket.send_text(text.upper())


if __name__ == "__main__":
    uvicorn.run(app, host="127.0.0.1", port=int(sys.argv[1]))
