import type { VoltError } from "../../base/errors.js";
import { envelopeBytes, type Limits, overLimit } from "../../base/limits.js";
import type { ConnectReceipt } from "../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import { coalesced } from "../coalesced.js";
import type { Direction, Frame } from "./frames.js";
import { MuxStream } from "./mux-stream.js";
import { type FrameSink, maxUnfinishedBytes, Outbox } from "./outbox.js";
import { Pacer } from "./pacer.js";

/** Which extensions both ends of a Connect stream know. */
export interface NegotiatedOptions {
  /** `credit` and `abort`. */
  readonly tunnelControl: boolean;
  /** Marks, receipts, `more`, `standby` and routes. */
  readonly mesh: boolean;
}

type Receipt = Pick<ConnectReceipt, "mark" | "timeMs">;

/** One end of a Connect stream, as a multiplexer uses it. */
export interface MultiplexerOptions<In extends Frame, Out extends Frame> extends FrameSink<Out> {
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

/** The tunnels that share one Connect stream, at either of its ends. Credit, aborts and pings bypass the outbox. */
export class Multiplexer<In extends Frame, Received extends In & { invokeId: bigint }, Out extends Frame> {
  readonly #streams = new Map<bigint, MuxStream<Received, Out>>();
  readonly #unfinished = new Map<bigint, Unfinished<Received>>();
  readonly #pacer: Pacer | undefined;
  readonly #outbox: Outbox<Out>;
  readonly #postReceipt: () => void;
  #receipt: Receipt = { mark: 0n, timeMs: 0 };
  #unfinishedBytes = 0;

  constructor(
    private readonly transport: MultiplexerOptions<In, Out>,
    private readonly negotiated: NegotiatedOptions,
    private readonly limits: Limits,
    readonly traffic: Traffic = { sentBytes: 0, receivedBytes: 0 },
  ) {
    this.#pacer = negotiated.mesh ? new Pacer(limits.streamWindowBytes, () => performance.now()) : undefined;
    const post = (frame: Out, mark: number | undefined): void => {
      traffic.sentBytes += transport.outgoing.payloadOf(frame)?.length ?? 0;
      transport.post(frame, mark);
    };
    this.#outbox = new Outbox({ ...transport, post }, transport.outgoing, this.#pacer);
    this.#postReceipt = coalesced(transport, () => transport.postReceipt(this.#receipt));
  }

  /** How many tunnels are open, or have ended with frames still to send. */
  get size(): number {
    return Math.max(this.#streams.size, this.#outbox.size);
  }

  has(invokeId: bigint): boolean {
    return this.#streams.has(invokeId);
  }

  /** Whether a tunnel is open, or has ended with frames still to send. */
  isInUse(invokeId: bigint): boolean {
    return this.has(invokeId) || this.#outbox.has(invokeId);
  }

  open(invokeId: bigint): MuxStream<Received, Out> {
    const { transport, negotiated, limits } = this;
    const stream: MuxStream<Received, Out> = new MuxStream<Received, Out>(
      {
        post: (frame, onSent) =>
          this.#streams.get(invokeId) === stream ? this.#outbox.post(invokeId, frame, onSent) : onSent(),
        grant: negotiated.tunnelControl ? (credit) => transport.post({ invokeId, credit } as Out) : undefined,
        costIn: transport.incoming.cost,
        costOut: transport.outgoing.cost,
      },
      limits,
    );
    this.#streams.set(invokeId, stream);
    return stream;
  }

  /** Takes no more frames for a tunnel. What it has posted still goes out. */
  finish(invokeId: bigint, stream: MuxStream<Received, Out> | undefined): void {
    // A late token can have opened another stream under the same id.
    if (this.#streams.get(invokeId) !== stream) return;
    this.#streams.delete(invokeId);
    this.#takeUnfinished(invokeId);
  }

  /** Forgets a tunnel and what it has not sent. With a reason, its stream fails. */
  drop(invokeId: bigint, reason?: VoltError): void {
    if (reason) this.#streams.get(invokeId)?.fail(reason);
    this.finish(invokeId, this.#streams.get(invokeId));
    this.#outbox.drop(invokeId);
  }

  dropAll(reason: VoltError): void {
    for (const invokeId of this.#streams.keys()) this.drop(invokeId, reason);
  }

  /** Resolves when all that was posted is on the stream. */
  flushed(): Promise<void> {
    return this.#outbox.emptied();
  }

  /** Gives a frame to its stream. Returns it once it is whole. */
  receive(frame: Received): Received | undefined {
    const stream = this.#streams.get(frame.invokeId);
    this.traffic.receivedBytes += this.transport.incoming.payloadOf(frame)?.length ?? 0;
    if (frame.credit) return void stream?.addCredit(frame.credit);
    const whole = stream && this.#join(frame, stream);
    if (whole) stream.receive(whole);
    return whole;
  }

  receiveMark(mark: bigint): void {
    if (!mark || !this.negotiated.mesh) return;
    this.#receipt = { mark, timeMs: performance.now() };
    this.#postReceipt();
  }

  receiveReceipt({ mark, timeMs }: Receipt): void {
    this.#pacer?.confirm(Number(mark), Number.isFinite(timeMs) ? timeMs : 0);
    this.#outbox.flush();
  }

  #join(frame: Received, stream: MuxStream<Received, Out>): Received | undefined {
    const { incoming } = this.transport;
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
      return void stream.fail(overLimit("a frame of the tunnel is too large", this.limits, "maxContentBytes"));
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
