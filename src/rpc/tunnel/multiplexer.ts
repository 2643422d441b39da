import type { VoltError } from "../../base/errors.js";
import { envelopeBytes, type Limits, overLimit } from "../../base/limits.js";
import type { ConnectReceipt } from "../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import { coalesced } from "../coalesced.js";
import type { Direction, Frame } from "./frames.js";
import { MuxStream } from "./mux-stream.js";
import { maxUnfinishedBytes, Outbox, type Outlet } from "./outbox.js";
import { Pacer } from "./pacer.js";

/** Which extensions both ends of a Connect stream know. */
export interface NegotiatedOptions {
  /** `credit` and `abort`. */
  readonly tunnelControl: boolean;
  /** Marks, receipts, `more`, `standby` and routes. */
  readonly mesh: boolean;
}

type Receipt = Pick<ConnectReceipt, "mark" | "timeMs">;

/** One end of a Connect stream, as a link uses it. */
export interface MultiplexerOptions<In extends Frame, Out extends Frame> extends Outlet<Out> {
  readonly incoming: Direction<In>;
  readonly outgoing: Direction<Out>;
  postReceipt(receipt: Receipt): void;
}

export interface Traffic {
  sentBytes: number;
  receivedBytes: number;
}

/** A frame whose payload is still arriving. */
interface Unfinished<F> {
  readonly head: F;
  readonly pieces: Uint8Array[];
  bytes: number;
}

/** The tunnels that share one Connect stream, at either of its ends. Credit, aborts and pings do not wait their turn. */
export class Multiplexer<In extends Frame, Received extends In & { invokeId: bigint }, Out extends Frame> {
  readonly #lanes = new Map<bigint, MuxStream<Received, Out>>();
  readonly #unfinished = new Map<bigint, Unfinished<Received>>();
  readonly #pacer: Pacer | undefined;
  readonly #outbox: Outbox<Out>;
  readonly #postReceipt: () => void;
  #receipt: Receipt = { mark: 0n, timeMs: 0 };
  #unfinishedBytes = 0;

  constructor(
    private readonly end: MultiplexerOptions<In, Out>,
    private readonly agreed: NegotiatedOptions,
    private readonly limits: Limits,
    readonly traffic: Traffic = { sentBytes: 0, receivedBytes: 0 },
  ) {
    this.#pacer = agreed.mesh ? new Pacer(limits.streamWindowBytes, () => performance.now()) : undefined;
    const post = (frame: Out, mark: number | undefined): void => {
      traffic.sentBytes += end.outgoing.payloadOf(frame)?.length ?? 0;
      end.post(frame, mark);
    };
    this.#outbox = new Outbox({ ...end, post }, end.outgoing, this.#pacer);
    this.#postReceipt = coalesced(end, () => end.postReceipt(this.#receipt));
  }

  /** How many tunnels are open, or have ended with frames still to send. */
  get size(): number {
    return Math.max(this.#lanes.size, this.#outbox.size);
  }

  has(invokeId: bigint): boolean {
    return this.#lanes.has(invokeId);
  }

  /** Whether a tunnel is open, or has ended with frames still to send. */
  isInUse(invokeId: bigint): boolean {
    return this.has(invokeId) || this.#outbox.has(invokeId);
  }

  open(invokeId: bigint): MuxStream<Received, Out> {
    const { end, agreed, limits } = this;
    const lane: MuxStream<Received, Out> = new MuxStream<Received, Out>(
      {
        post: (frame, onSent) =>
          this.#lanes.get(invokeId) === lane ? this.#outbox.post(invokeId, frame, onSent) : onSent(),
        grant: agreed.tunnelControl ? (credit) => end.post({ invokeId, credit } as Out) : undefined,
        costIn: end.incoming.cost,
        costOut: end.outgoing.cost,
      },
      limits,
    );
    this.#lanes.set(invokeId, lane);
    return lane;
  }

  /** Takes no more frames for a tunnel. What it has posted still goes out. */
  finish(invokeId: bigint, lane: MuxStream<Received, Out> | undefined): void {
    // A late token can have opened another lane under the same id.
    if (this.#lanes.get(invokeId) !== lane) return;
    this.#lanes.delete(invokeId);
    this.#takeUnfinished(invokeId);
  }

  /** Forgets a tunnel and what it has not sent. With a reason, its lane fails. */
  drop(invokeId: bigint, reason?: VoltError): void {
    if (reason) this.#lanes.get(invokeId)?.fail(reason);
    this.finish(invokeId, this.#lanes.get(invokeId));
    this.#outbox.drop(invokeId);
  }

  dropAll(reason: VoltError): void {
    for (const invokeId of this.#lanes.keys()) this.drop(invokeId, reason);
  }

  /** Resolves when all that was posted is on the stream. */
  flushed(): Promise<void> {
    return this.#outbox.emptied();
  }

  /** Gives a frame to its lane. Returns it once it is whole. */
  receive(frame: Received): Received | undefined {
    const lane = this.#lanes.get(frame.invokeId);
    this.traffic.receivedBytes += this.end.incoming.payloadOf(frame)?.length ?? 0;
    if (frame.credit) return void lane?.addCredit(frame.credit);
    const whole = lane && this.#join(frame, lane);
    if (whole) lane.receive(whole);
    return whole;
  }

  receiveMark(mark: bigint): void {
    if (!mark || !this.agreed.mesh) return;
    this.#receipt = { mark, timeMs: performance.now() };
    this.#postReceipt();
  }

  receiveReceipt({ mark, timeMs }: Receipt): void {
    this.#pacer?.confirm(Number(mark), Number.isFinite(timeMs) ? timeMs : 0);
    this.#outbox.flush();
  }

  #join(frame: Received, lane: MuxStream<Received, Out>): Received | undefined {
    const { incoming } = this.end;
    const { invokeId } = frame;
    if (!frame.more && !this.#unfinished.has(invokeId)) return frame;
    const unfinished = this.#unfinished.get(invokeId) ?? { head: frame, pieces: [], bytes: 0 };
    // Copied, since a small piece can keep a large message in memory. Each costs at least a frame.
    const piece = Buffer.from(incoming.payloadOf(frame) ?? []);
    const bytes = Math.max(piece.length, 1024) + (unfinished.head === frame ? incoming.cost(frame) - piece.length : 0);
    unfinished.pieces.push(piece);
    unfinished.bytes += bytes;
    this.#unfinishedBytes += bytes;
    this.#unfinished.set(invokeId, unfinished);
    const { maxContentBytes } = this.limits;
    if (unfinished.bytes > maxContentBytes + 2 * envelopeBytes || this.#unfinishedBytes > 2 * maxUnfinishedBytes) {
      this.#takeUnfinished(invokeId);
      return void lane.fail(overLimit("a frame of the tunnel is too large", this.limits, "maxContentBytes"));
    }
    if (frame.more) return undefined;
    this.#takeUnfinished(invokeId);
    return { ...incoming.withPayload(unfinished.head, Buffer.concat(unfinished.pieces)), more: false };
  }

  #takeUnfinished(invokeId: bigint): void {
    this.#unfinishedBytes -= this.#unfinished.get(invokeId)?.bytes ?? 0;
    this.#unfinished.delete(invokeId);
  }
}
