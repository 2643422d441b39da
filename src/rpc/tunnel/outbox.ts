import type { Direction, Frame } from "./frames.js";
import type { Pacer } from "./pacer.js";

/** Enough to make the cost of a frame small. */
const maxTurnBytes = 128 * 1024;
/** The payloads that a sender may have begun and not finished. Its peer must hold them, so this is part of the protocol. */
export const maxUnfinishedBytes = 128 * 1024 * 1024;

/** The sending side of a Connect stream. */
export interface FrameSink<F> {
  post(frame: F, mark?: number): void;
  ready(): Promise<void>;
  congested(): boolean;
}

interface Backlog<F> {
  readonly entries: { readonly frame: F; readonly onSent: () => void }[];
  /** How much of the first frame's payload has gone. */
  offset: number;
}

/** The frames that wait for a Connect stream. Tunnels are served round-robin, so none waits much more than one round. */
export class Outbox<F extends Frame> {
  /** In round-robin order. */
  readonly #backlogs = new Map<bigint, Backlog<F>>();
  #unfinishedBytes = 0;
  #waiting = false;
  #onEmpty: (() => void) | undefined;

  constructor(
    private readonly sink: FrameSink<F>,
    private readonly direction: Direction<F>,
    /** Missing if the peer sends no receipts, and so cannot join pieces either. */
    private readonly pacer: Pacer | undefined,
  ) {}

  /** How many tunnels have frames waiting. */
  get size(): number {
    return this.#backlogs.size;
  }

  has(invokeId: bigint): boolean {
    return this.#backlogs.has(invokeId);
  }

  post(invokeId: bigint, frame: F, onSent: () => void): void {
    const backlog = this.#backlogs.get(invokeId) ?? { entries: [], offset: 0 };
    backlog.entries.push({ frame, onSent });
    this.#backlogs.set(invokeId, backlog);
    this.flush();
  }

  drop(invokeId: bigint): void {
    const backlog = this.#backlogs.get(invokeId);
    if (backlog?.offset) this.#unfinishedBytes -= this.#nextBytes(backlog);
    this.#backlogs.delete(invokeId);
  }

  /** For one caller: resolves when nothing waits. */
  emptied(): Promise<void> {
    return new Promise((resolve) => {
      this.#onEmpty = resolve;
      this.flush();
    });
  }

  /** Sends what the stream and the pacer allow. */
  flush(): void {
    while (this.#backlogs.size > 0) {
      if (this.#waiting || this.pacer?.full) return;
      if (this.sink.congested()) return void this.#flushWhenReady();
      const [invokeId, backlog] = this.#next();
      let quantumBytes = Math.min(this.pacer?.turnBytes ?? maxTurnBytes, maxTurnBytes);
      const pieceBytes = this.pacer ? quantumBytes : Number.POSITIVE_INFINITY;
      while (quantumBytes > 0 && this.#maySend(backlog)) quantumBytes -= this.#sendPiece(invokeId, backlog, pieceBytes);
      this.#backlogs.delete(invokeId);
      if (backlog.entries.length > 0) this.#backlogs.set(invokeId, backlog);
    }
    this.#onEmpty?.();
  }

  #flushWhenReady(): void {
    this.#waiting = true;
    const resume = (): void => {
      this.#waiting = false;
      this.flush();
    };
    this.sink.ready().then(resume, () => {});
  }

  /** There always is one: if a payload is unfinished, its own tunnel may go on. */
  #next(): [bigint, Backlog<F>] {
    for (const entry of this.#backlogs) if (this.#maySend(entry[1])) return entry;
    throw new Error("no tunnel may send");
  }

  #maySend(backlog: Backlog<F>): boolean {
    if (backlog.entries.length === 0) return false;
    if (backlog.offset > 0 || this.#unfinishedBytes === 0) return true;
    const bytes = this.#nextBytes(backlog);
    // Small frames still pass, or two huge ones would hold every call up.
    return this.#unfinishedBytes + bytes <= maxUnfinishedBytes * (bytes > maxTurnBytes ? 0.75 : 1);
  }

  #nextBytes({ entries: [next] }: Backlog<F>): number {
    return (next && this.direction.payloadOf(next.frame)?.length) ?? 0;
  }

  #sendPiece(invokeId: bigint, backlog: Backlog<F>, pieceBytes: number): number {
    const { direction } = this;
    const { entries, offset } = backlog;
    const { frame, onSent } = entries[0] as Backlog<F>["entries"][number];
    const payload = direction.payloadOf(frame);
    const more = payload !== undefined && offset + pieceBytes < payload.length;
    let piece = frame;
    if (payload && (more || offset > 0)) {
      piece = direction.withPayload(offset > 0 ? ({} as F) : frame, payload.subarray(offset, offset + pieceBytes));
      this.#unfinishedBytes += offset === 0 ? payload.length : more ? 0 : -payload.length;
    }
    backlog.offset = more ? offset + pieceBytes : 0;
    const cost = direction.cost(piece);
    this.sink.post({ ...piece, invokeId, more }, this.pacer?.send(cost));
    if (!more) {
      entries.shift();
      onSent();
    }
    return cost;
  }
}
