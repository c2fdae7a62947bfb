#!/usr/bin/env python3
"""A loopback TCP proxy that adds a round-trip delay.

usage: slowlink.py LISTEN_PORT TARGET_PORT RTT_MS
Each line on standard input is answered with the bytes carried so far: "UP DOWN".
It exits when standard input closes.
"""

import asyncio
import sys

carried = [0, 0]


async def pipe(reader: asyncio.StreamReader, writer: asyncio.StreamWriter, delay: float, direction: int) -> None:
    loop = asyncio.get_running_loop()
    queue: asyncio.Queue[tuple[float, bytes]] = asyncio.Queue(maxsize=256)

    async def receive() -> None:
        try:
            while data := await reader.read(1 << 18):
                carried[direction] += len(data)
                await queue.put((loop.time() + delay, data))
        except OSError:
            pass
        await queue.put((loop.time() + delay, b""))

    receiving = asyncio.create_task(receive())
    try:
        while True:
            due, data = await queue.get()
            if due > loop.time():
                await asyncio.sleep(due - loop.time())
            if not data:
                break
            writer.write(data)
            await writer.drain()
    except OSError:
        pass
    finally:
        receiving.cancel()
        writer.close()


async def main(listen: int, target: int, rtt: float) -> None:
    async def accept(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        await asyncio.sleep(rtt)  # the TCP handshake
        try:
            far_reader, far_writer = await asyncio.open_connection("127.0.0.1", target, limit=1 << 20)
        except OSError:
            writer.close()
            return
        await asyncio.gather(pipe(reader, far_writer, rtt / 2, 0), pipe(far_reader, writer, rtt / 2, 1))

    await asyncio.start_server(accept, "127.0.0.1", listen, limit=1 << 20)
    while await asyncio.to_thread(sys.stdin.readline):
        print(*carried, flush=True)


if __name__ == "__main__":
    asyncio.run(main(int(sys.argv[1]), int(sys.argv[2]), float(sys.argv[3]) / 1000))
