import { once } from "node:events";
import { type AddressInfo, createServer, type Socket } from "node:net";
import type { Duplex } from "node:stream";
import { Code, failedPrecondition, messageOf, systemCode, VoltError } from "../../base/errors.js";
import { splice } from "../../rpc/stream-socket.js";
import { tell } from "./output.js";
import { stopSignal } from "./signals.js";

/** Splices each connection on a loopback port to one from `open`, until Ctrl-C. A failed one is only reported. */
export async function serveLocalPort(
  port: number,
  open: (signal: AbortSignal) => Promise<Duplex>,
  onListening: (address: string) => Promise<void>,
): Promise<void> {
  const stopRequested = stopSignal();
  const sockets = new Set<Socket>();

  async function serve(socket: Socket): Promise<void> {
    const gone = new AbortController();
    sockets.add(socket.on("error", () => {}));
    socket.once("close", () => {
      sockets.delete(socket);
      if (!socket.readableEnded || !socket.writableFinished) gone.abort();
    });
    try {
      const failure = await splice(socket, await open(gone.signal));
      if (failure instanceof VoltError) throw failure;
    } catch (error) {
      if (!(error instanceof VoltError) || error.code !== Code.Cancelled)
        tell(`A connection failed: ${messageOf(error)}`);
      if (!socket.destroyed) socket.resetAndDestroy();
    }
  }

  const server = createServer({ allowHalfOpen: true, noDelay: true }, (socket) => void serve(socket));
  await once(server.listen(port, "127.0.0.1"), "listening").catch((error: unknown) => {
    throw failedPrecondition(`cannot listen on 127.0.0.1:${port} (${systemCode(error)}); choose another --port`);
  });
  server.on("error", (error) => tell(`A connection failed: ${error.message}`));
  await onListening(`127.0.0.1:${(server.address() as AddressInfo).port}`);
  await stopRequested;
  server.close();
  for (const socket of sockets) socket.destroy();
}
