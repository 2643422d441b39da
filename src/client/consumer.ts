import type { MessageInitShape } from "@bufbuild/protobuf";
import { Code, VoltError } from "../base/errors.js";
import {
  ConsumerMode,
  type MessageAPI,
  type WireGap,
  type WireMessage,
  type WirePlaceSchema,
} from "../gen/voltmesh/v1/message_api_pb.js";
import type { ServiceClient } from "../rpc/service-client.js";
import { ConsumeCall } from "./consume-call.js";
import { randomName } from "./platform.js";
import { type WireTarget, wireAddressOf } from "./producer.js";
import { type RetryOptions, RetryPolicy } from "./retry-policy.js";

/** A sequence number, a time, or a message that was read earlier. */
export type StartPosition =
  "start" | "end" | number | Date | { readonly after: Pick<WireMessage, "sequence" | "time"> };

export interface ConsumerOptions extends RetryOptions {
  /** Default: the start, or a live wire's end. A known name resumes from its stored position instead. */
  readonly from?: StartPosition | undefined;
  /** Waits for new messages, instead of ending after those that the wire holds now. */
  readonly follow?: boolean | undefined;
  /** Ends after so many. */
  readonly limit?: number | undefined;
  /** How many messages may wait here, ahead of the loop. Default: 256, or 16 if shared. */
  readonly prefetch?: number | undefined;
  /** The node stores this name's position, and delivers each message until it is acknowledged. */
  readonly name?: string | undefined;
  readonly mode?: "exclusive" | "standby" | "shared" | undefined;
  readonly ackWaitMs?: number | undefined;
  readonly maxDeliveries?: number | undefined;
  readonly deadLetterWire?: string | undefined;
  /** Called for messages that will never come. Without it, those that retention has removed are DATA_LOSS. */
  readonly onGap?: ((gap: WireGap) => void) | undefined;
}

type WirePlaceInit = MessageInitShape<typeof WirePlaceSchema>;

const modes = { exclusive: ConsumerMode.EXCLUSIVE, standby: ConsumerMode.STANDBY, shared: ConsumerMode.SHARED };

export function wirePlaceOf(start: StartPosition | undefined): WirePlaceInit | undefined {
  if (start === undefined) return undefined;
  if (typeof start === "string") return { place: { case: start === "end" ? "end" : "beginning", value: true } };
  if (typeof start === "number") return { place: { case: "sequence", value: BigInt(start) } };
  if (start instanceof Date) return { place: { case: "time", value: BigInt(Math.max(0, start.getTime())) } };
  return { place: { case: "after", value: { sequence: start.after.sequence, time: start.after.time } } };
}

/** A wire's messages, pulled as the loop takes them. Leaving the loop closes it, once its acknowledgements are saved. */
export class Consumer implements AsyncIterable<WireMessage> {
  /** How many more messages the wire had for it, as of the node's last response. */
  remaining = 0;
  readonly #instance = randomName();
  readonly #retryPolicy: RetryPolicy;
  #wire: WireTarget;
  #start: WirePlaceInit | undefined;
  /** The furthest message delivered. If the wire still has it, sequence numbers up to there have not been reused. */
  #furthest: Pick<WireMessage, "sequence" | "time"> | undefined;
  #persistent = false;
  #left: number;
  #call: ConsumeCall | undefined;
  #connecting: Promise<ConsumeCall> | undefined;
  /** Acknowledged here, and not known to be saved. */
  readonly #unsaved = new Set<bigint>();

  private constructor(
    private readonly api: ServiceClient<typeof MessageAPI>,
    wire: WireTarget,
    private readonly options: ConsumerOptions,
  ) {
    this.#wire = wire;
    this.#start = wirePlaceOf(options.from);
    this.#retryPolicy = new RetryPolicy(options);
    this.#left = options.limit ?? Number.POSITIVE_INFINITY;
  }

  static async open(
    api: ServiceClient<typeof MessageAPI>,
    wire: WireTarget,
    options: ConsumerOptions,
  ): Promise<Consumer> {
    const consumer = new Consumer(api, wire, options);
    await consumer.#connect();
    return consumer;
  }

  /** The message is done. It is saved soon, and at the latest by `flush` or by leaving the loop. */
  ack({ sequence }: Pick<WireMessage, "sequence">): void {
    if (!this.options.name) return;
    this.#unsaved.add(sequence);
    this.#call?.ack(sequence);
  }

  /** Asks for the message again. */
  nack({ sequence }: Pick<WireMessage, "sequence">): void {
    this.#call?.nack(sequence);
  }

  /** Resolves when the acknowledgements so far are on the node's disk. */
  async flush(): Promise<void> {
    while (this.#unsaved.size > 0) {
      const call = await this.#connected();
      await call.saved().catch((error: unknown) => this.#onCallFailed(call, error));
      if (call === this.#call) return;
    }
  }

  /** Ends the loop at its next turn, or now if it is waiting. */
  stop(): void {
    this.#left = 0;
    this.#call?.stopWaiting();
  }

  /** Flushes, and hands back what it has not acknowledged. */
  async close(): Promise<void> {
    this.stop();
    try {
      await this.flush();
      if (this.options.name) await this.#call?.stop();
    } finally {
      this.#call?.cancel();
    }
  }

  async *[Symbol.asyncIterator](): AsyncIterator<WireMessage> {
    const { follow } = this.options;
    let failed = false;
    try {
      while (this.#left > 0) {
        const call = await this.#connected();
        if (this.#left <= 0) return;
        const response = await call.next().catch((error: unknown) => this.#onCallFailed(call, error));
        if (call !== this.#call) continue;
        if (!response || (response.caughtUp && !follow)) return;
        const { messages, gap, remaining } = response;
        if (gap) await this.#skipGap(gap);
        for (const [index, message] of messages.entries()) {
          if (call !== this.#call || this.#left <= 0) break;
          this.remaining = Number(remaining) + messages.length - index - 1;
          this.#start = wirePlaceOf({ after: message });
          if (message.sequence > (this.#furthest?.sequence ?? 0n)) this.#furthest = message;
          this.#left--;
          yield message;
          call.taken(Math.min(this.#prefetch, this.#left));
        }
      }
    } catch (error) {
      failed = true;
      throw error;
    } finally {
      if (failed) this.#call?.cancel();
      else await this.close();
    }
  }

  async #skipGap(gap: WireGap): Promise<void> {
    const { onGap } = this.options;
    onGap?.(gap);
    if (gap.givenUp) return;
    this.#start = wirePlaceOf(Number(gap.firstSequence + gap.count));
    this.ack({ sequence: gap.firstSequence });
    if (onGap) return;
    await this.flush();
    throw new VoltError(Code.DataLoss, `retention has removed ${gap.count} messages, from ${gap.firstSequence} on`);
  }

  get #prefetch(): number {
    return this.options.prefetch ?? (this.options.mode === "shared" ? 16 : 256);
  }

  async #connect(): Promise<ConsumeCall> {
    const { name, mode, follow, ackWaitMs, maxDeliveries, deadLetterWire } = this.options;
    const named = name && {
      name,
      mode: mode && modes[mode],
      ackWaitMs,
      maxDeliveries,
      deadLetterWire,
      instance: this.#instance,
    };
    const credit = Math.min(this.#prefetch, this.#left);
    const stream = await this.api.consume(this.options);
    const repeated = new Set(this.#unsaved);
    const start = name && this.#furthest ? wirePlaceOf({ after: this.#furthest }) : this.#start;
    stream.post({
      open: { wire: wireAddressOf(this.#wire), start, follow, credit, ...named },
      ack: [...repeated],
    });
    const first = await stream.read();
    if (!first?.opened) throw new VoltError(Code.Internal, "the node did not open the consumer");
    const { wireId, persistent, sequence } = first.opened;
    this.#wire = wireId;
    this.#persistent = persistent;
    this.remaining = Number(first.remaining);
    if (this.#start?.place?.case !== "after") this.#start = wirePlaceOf(Number(sequence));
    this.#retryPolicy.progressed();
    this.#call = new ConsumeCall(stream, credit, repeated, this.#unsaved);
    // Acknowledgements that were made while the call was opening.
    for (const sequence of this.#unsaved) if (!repeated.has(sequence)) this.#call.ack(sequence);
    return this.#call;
  }

  /** The open call. The loop and `flush` share one attempt to reconnect. */
  async #connected(): Promise<ConsumeCall> {
    const reconnect = (): Promise<ConsumeCall> =>
      this.#connect().catch((error: unknown) => this.#waitToRetry(error).then(reconnect));
    if (this.#call) return this.#call;
    this.#connecting ??= reconnect().finally(() => {
      this.#connecting = undefined;
    });
    return this.#connecting;
  }

  /** Throws unless the call may be retried. On a live wire, a retry would hide a gap. */
  async #waitToRetry(error: unknown): Promise<void> {
    if (!this.#persistent || (this.#left <= 0 && this.#unsaved.size === 0)) throw error;
    await this.#retryPolicy.after(error);
  }

  async #onCallFailed(call: ConsumeCall, error: unknown): Promise<undefined> {
    await this.#waitToRetry(error);
    if (this.#call === call) this.#call = undefined;
    return undefined;
  }
}
