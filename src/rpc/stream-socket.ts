import { Duplex as NodeDuplex } from "node:stream";
import { asBuffer } from "../base/buffers.js";
import type { Duplex } from "./exchange.js";

const messageBytes = 64 * 1024;

/** The messages of a call, taken as plain bytes. */
export interface ByteStream extends Duplex<Uint8Array, Uint8Array> {
  /** No more will be posted. */
  end(): void;
  /** The socket is gone: cleanly if both sides had ended, and otherwise cut off. */
  close(clean: boolean): void;
}

/** A call as a socket, with back-pressure both ways. Its errors destroy it, and need no listener. */
export function socketOver(stream: ByteStream): NodeDuplex {
  async function send(bytes: Buffer): Promise<void> {
    for (let offset = 0; offset < bytes.length; offset += messageBytes) {
      stream.post(bytes.subarray(offset, offset + messageBytes));
      await stream.ready();
    }
  }

  async function receive(): Promise<Buffer | null> {
    let bytes = await stream.read();
    // Node.js does not ask again after an empty chunk.
    while (bytes?.length === 0) bytes = await stream.read();
    return bytes ? asBuffer(bytes) : null;
  }

  const socket: NodeDuplex = new NodeDuplex({
    read: () =>
      void receive().then(
        (bytes) => socket.push(bytes),
        (error: Error) => socket.destroy(error),
      ),
    writev(chunks, done) {
      const bytes = chunks.length === 1 ? chunks[0]?.chunk : Buffer.concat(chunks.map(({ chunk }) => chunk));
      // The reason for a call's end arrives on the read side, so a failed write is not reported here.
      send(bytes).then(
        () => done(),
        () => done(),
      );
    },
    final(done) {
      stream.end();
      done();
    },
    destroy(error, done) {
      stream.close(!error && socket.readableEnded && socket.writableFinished);
      done(error);
    },
  });
  return socket.on("error", () => {});
}

/** Joins two sockets, half-closes included. If one breaks, so does the other. Resolves with the cause, if there is one. */
export function splice(one: NodeDuplex, other: NodeDuplex): Promise<Error | undefined> {
  let failure: Error | undefined;
  const pass = (from: NodeDuplex, to: NodeDuplex): Promise<void> =>
    new Promise((resolve) => {
      const onClose = (): void => {
        failure ??= from.errored ?? undefined;
        if (!from.readableEnded || !from.writableFinished) reset(to);
        resolve();
      };
      from.on("error", () => {}).pipe(to);
      if (from.destroyed) onClose();
      else from.once("close", onClose);
    });
  return Promise.all([pass(one, other), pass(other, one)]).then(() => failure);
}

/** Sends a TCP reset where it can, so that the peer does not take a truncated stream for a complete one. */
function reset(socket: NodeDuplex & { resetAndDestroy?(): unknown }): void {
  if (socket.destroyed) return;
  try {
    if (socket.resetAndDestroy && !socket.writableEnded) socket.resetAndDestroy();
    else socket.destroy();
  } catch {
    // On a TLS socket or a pipe, `resetAndDestroy` throws.
    socket.destroy();
  }
}
