// A network link on loopback, for tests and benchmarks. It needs no privileges, unlike the kernel's own.
import { once } from "node:events";
import { type AddressInfo, connect, createServer, type Socket } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";

export interface LinkOptions {
  /** Half of it in each direction. */
  readonly roundTripMs?: number;
  /** In each direction, for all connections together. */
  readonly bytesPerSecond?: number;
}

/** What one direction of a connection holds before it stops reading. */
const bufferBytes = 32 * 1024 * 1024;
const packetBytes = 1460;

/** A TCP forwarder to a loopback address. Its present connections can be stalled, frozen or cut; new ones still work. */
export class Link {
  connections = 0;
  /** What has gone through, in both directions. */
  bytes = 0;
  address = "";
  readonly #sockets = new Set<Socket>();
  readonly #frozen = new WeakSet<Socket>();
  readonly #stalled = new WeakSet<Socket>();
  readonly #server = createServer({ allowHalfOpen: true }, (inner) => this.#join(inner));
  /** When each direction will have carried all that it was given. */
  readonly #busyUntilMs = [0, 0];

  private constructor(
    /** Where new connections go. */
    public target: string,
    /** A change holds for the present connections too. */
    public options: LinkOptions,
  ) {}

  static async open(target: string, options: LinkOptions = {}): Promise<Link> {
    const link = new Link(target, options);
    await once(link.#server.listen(0, "127.0.0.1"), "listening");
    link.address = `127.0.0.1:${(link.#server.address() as AddressInfo).port}`;
    return link;
  }

  /** Returns a way to cut just the frozen connections. */
  freeze(): () => void {
    const frozen = [...this.#sockets];
    for (const socket of frozen) this.#frozen.add(socket.pause());
    return () => this.cut(frozen);
  }

  /** Stops reading, and loses nothing. Returns a way to go on. */
  stall(): () => void {
    const stalled = [...this.#sockets];
    for (const socket of stalled) this.#stalled.add(socket.pause());
    return () => {
      for (const socket of stalled) this.#stalled.delete(socket.resume());
    };
  }

  cut(some: Iterable<Socket> = this.#sockets): void {
    for (const socket of some) socket.destroy();
  }

  close(): void {
    this.#server.close();
    this.cut();
  }

  #join(inner: Socket): void {
    this.connections++;
    const outer = connect({ port: Number(this.target.split(":")[1]), host: "127.0.0.1", allowHalfOpen: true });
    this.#carry(inner, outer, 0);
    this.#carry(outer, inner, 1);
  }

  #carry(from: Socket, to: Socket, direction: number): void {
    let heldBytes = 0;
    let last = Promise.resolve();
    const later = (bytes: number, deliver: () => void): void => {
      const { roundTripMs = 0, bytesPerSecond } = this.options;
      const startMs = Math.max(performance.now(), this.#busyUntilMs[direction] ?? 0);
      const sentMs = startMs + (bytesPerSecond ? (1000 * bytes) / bytesPerSecond : 0);
      this.#busyUntilMs[direction] = sentMs;
      last = last.then(async () => {
        const waitMs = sentMs + roundTripMs / 2 - performance.now();
        if (waitMs > 0 && !to.destroyed) await sleep(waitMs, undefined, { ref: false });
        if (!this.#frozen.has(from)) deliver();
      });
    };
    this.#sockets.add(from.setNoDelay());
    from.on("data", (chunk: Buffer) => {
      const step = this.options.bytesPerSecond ? packetBytes : chunk.length;
      heldBytes += chunk.length;
      if (heldBytes > bufferBytes) from.pause();
      for (let offset = 0; offset < chunk.length; offset += step) {
        const packet = chunk.subarray(offset, offset + step);
        const written = (): void => {
          heldBytes -= packet.length;
          this.bytes += packet.length;
          if (heldBytes <= bufferBytes && !this.#frozen.has(from) && !this.#stalled.has(from)) from.resume();
        };
        later(packet.length, () => to.write(packet, written));
      }
    });
    from.on("error", () => {}).on("end", () => later(0, () => to.end()));
    from.on("close", () => {
      this.#sockets.delete(from);
      later(0, () => to.destroySoon());
    });
  }
}
