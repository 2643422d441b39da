import type { Socket } from "node:net";
import type { Duplex } from "node:stream";
import type { VoltError } from "../base/errors.js";
import { plainAddress } from "../base/networks.js";
import type { PreAuthLimiter } from "../rpc/pre-auth-limiter.js";

/** One connection, from before its handshake until a caller on it authenticates. */
export interface IncomingConnection {
  /** Closes the connection. A transport that can tell the peer why replaces this function. */
  evict(reason: VoltError): void;
  /** Releases its pre-auth slot. */
  release(): void;
}

/** Limits a port's unauthenticated connections. TLS and HTTP/2 each wrap the socket, so it is keyed by its addresses. */
export class IncomingConnections {
  readonly #all = new Map<string | Duplex, IncomingConnection>();

  constructor(private readonly limiter: PreAuthLimiter) {}

  /** With `onAdmitted`, the socket is not being read yet, and may wait for a slot. */
  add(socket: Duplex, onAdmitted?: () => void): void {
    const key = keyOf(socket);
    if (this.#all.has(key)) return;
    const address = plainAddress((socket as Socket).remoteAddress ?? "");
    const incoming: IncomingConnection = { evict: () => socket.destroy(), release: () => {} };
    const evict = (reason: VoltError): void => incoming.evict(reason);
    this.#all.set(key, incoming);
    incoming.release = onAdmitted ? this.limiter.queue(address, evict, onAdmitted) : this.limiter.enter(address, evict);
    socket.once("close", () => {
      this.#all.delete(key);
      incoming.release();
    });
  }

  of(socket: Duplex): IncomingConnection | undefined {
    return this.#all.get(keyOf(socket));
  }
}

/** A tunnel has no addresses. */
function keyOf(socket: Duplex): string | Duplex {
  const { remoteAddress, remotePort, localAddress } = socket as Socket;
  return remotePort ? `${remoteAddress} ${remotePort} ${localAddress}` : socket;
}
