import type { MessageInitShape } from "@bufbuild/protobuf";
import { ByteSemaphore } from "../base/async/byte-semaphore.js";
import { Code, failedPrecondition, VoltError } from "../base/errors.js";
import { messageOverheadBytes } from "../base/limits.js";
import type {
  MessageAPI,
  ProduceRequestSchema,
  ProduceResponse,
  ProduceResponseSchema,
  WireAddressSchema,
} from "../gen/voltmesh/v1/message_api_pb.js";
import { messagesOf } from "../rpc/exchange.js";
import { BatchBuilder, type MessageBatch, splitBatch } from "../rpc/message-batch.js";
import type { ServiceClient, Stream } from "../rpc/service-client.js";
import { bytesOf, randomName, soon } from "./platform.js";
import { type RetryOptions, RetryPolicy } from "./retry-policy.js";

/** An id or "@alias", or a name in a folder and what to do if it is missing. */
export type WireTarget = string | MessageInitShape<typeof WireAddressSchema>;

export interface ProducerOptions extends RetryOptions {
  /** The node counts this name's messages for as long as the wire lasts, and shows the name with each. */
  readonly name?: string | undefined;
}

export interface MessageOptions {
  readonly key?: string | undefined;
  /** When it was made, if that was not now. */
  readonly producedMs?: number | undefined;
}

type ProduceStream = Stream<typeof ProduceRequestSchema, typeof ProduceResponseSchema>;

interface Gathering {
  readonly producerSequence: number;
  /** By their place in the batch, for the messages that have any. */
  readonly details: Map<number, { key: string; produced: bigint }>;
  bytes: number;
}

type Batch = Gathering & MessageBatch;

const batchBytes = 128 * 1024;
const maxUnacknowledgedBytes = 4 * 1024 * 1024;

export function wireAddressOf(wire: WireTarget): MessageInitShape<typeof WireAddressSchema> {
  return typeof wire === "string" ? { wireId: wire } : wire;
}

/** Sends messages in batches. On a persistent wire it can resend after a disconnection, and none is stored twice. */
export class Producer {
  /** How many messages the node has acknowledged under this name, in earlier runs too. */
  acknowledged = 0;
  /** The wire's sequence number of the last of those that this producer saw stored. */
  lastSequence = 0;
  /** The wire takes only JSON. An older node does not say. */
  readonly jsonOnly: boolean;
  /** Settles when it ends: after `close`, or with the error that broke it. */
  readonly closed: Promise<void>;
  readonly #unacknowledgedBytes = new ByteSemaphore(maxUnacknowledgedBytes);
  /** The unacknowledged batches. The first `#posted` have been sent on the current call. */
  readonly #batches: Batch[] = [];
  readonly #flushes: { readonly count: number; resolve(): void; reject(error: unknown): void }[] = [];
  /** The node stores this with the count, so a reconnection shows whether another producer has used the name. */
  readonly #mark = randomName();
  readonly #payloads = new BatchBuilder();
  #stream: ProduceStream | undefined;
  #posted = 0;
  #takesBatch: boolean;
  #gathering: Gathering | undefined;
  #count = 0;
  #closing = false;
  #failure: unknown;

  private constructor(
    private readonly reopen: () => Promise<[ProduceStream, ProduceResponse]>,
    private readonly options: ProducerOptions,
    [stream, opened]: [ProduceStream, ProduceResponse],
  ) {
    this.#count = this.acknowledged = Number(opened.producerSequence);
    this.jsonOnly = opened.jsonOnly;
    this.#takesBatch = opened.takesBatch;
    this.closed = this.#run(stream, opened.persistent);
    this.closed.catch((error: unknown) => {
      this.#failure = error;
      this.#unacknowledgedBytes.fail(error);
      for (const { reject } of this.#flushes.splice(0)) reject(error);
    });
  }

  static async open(
    api: ServiceClient<typeof MessageAPI>,
    target: WireTarget,
    options: ProducerOptions,
  ): Promise<Producer> {
    const naming = options.name
      ? { name: options.name }
      : options.retryMs
        ? { name: randomName(), temporary: true }
        : {};
    let wire = wireAddressOf(target);
    let requirePersistent = false;
    async function open(): Promise<[ProduceStream, ProduceResponse]> {
      const stream = await api.produce(options);
      stream.post({ open: { wire, requirePersistent, ...naming } });
      const opened = await stream.read();
      if (!opened) throw endedEarly();
      wire = { wireId: opened.wireId };
      requirePersistent = opened.persistent;
      return [stream, opened];
    }
    return new Producer(open, options, await open());
  }

  /** Queues a message, and waits while too many are unacknowledged. Text is sent as UTF-8. */
  send(message: Uint8Array | string, { key = "", producedMs = 0 }: MessageOptions = {}): Promise<void> {
    if (this.#closing) return Promise.reject(failedPrecondition("the producer is closed"));
    const payload = typeof message === "string" ? bytesOf(message) : message;
    const bytes = payload.length + key.length + messageOverheadBytes;
    if ((this.#gathering?.bytes ?? 0) + bytes > batchBytes) this.#post();
    if (!this.#gathering) {
      this.#gathering = { producerSequence: this.#count + 1, details: new Map(), bytes: 0 };
      soon(() => this.#post());
    }
    if (key || producedMs !== 0)
      this.#gathering.details.set(this.#payloads.count, { key, produced: BigInt(Math.floor(producedMs)) });
    this.#payloads.add(payload);
    this.#gathering.bytes += bytes;
    this.#count++;
    this.#unacknowledgedBytes.take(bytes);
    return this.#unacknowledgedBytes.ready();
  }

  /** Resolves when all that was sent so far is on the node's disk, or on a live wire is queued. */
  flush(): Promise<void> {
    this.#post();
    if (this.acknowledged >= this.#count) return Promise.resolve();
    if (this.#failure) return Promise.reject(this.#failure);
    return new Promise((resolve, reject) => this.#flushes.push({ count: this.#count, resolve, reject }));
  }

  /** Flushes, and ends the call. */
  close(): Promise<void> {
    this.#closing = true;
    this.#post();
    return this.closed;
  }

  #post(): void {
    if (this.#gathering) {
      const { batch, sizes } = this.#payloads.take();
      // A copy, since it may have to be sent again.
      this.#batches.push({ ...this.#gathering, batch: bytesOf(batch), sizes });
    }
    this.#gathering = undefined;
    for (; this.#stream && this.#posted < this.#batches.length; this.#posted++) {
      const { producerSequence, details, batch, sizes } = this.#batches[this.#posted] as Batch;
      const content =
        this.#takesBatch && details.size === 0
          ? { batch, sizes }
          : { messages: splitBatch({ batch, sizes }).map((payload, index) => ({ payload, ...details.get(index) })) };
      this.#stream.post({ producerSequence: BigInt(producerSequence), ...content, mark: this.#mark });
    }
    // The half-close makes the node forget a temporary count, so nothing may be left to repeat.
    if (this.#closing && this.#batches.length === 0) this.#stream?.end();
  }

  async #run(first: ProduceStream, persistent: boolean): Promise<void> {
    const retryPolicy = new RetryPolicy(this.options);
    for (let stream: ProduceStream | undefined = first; ; stream = undefined) {
      try {
        stream ??= await this.#resume();
        this.#stream = stream;
        this.#posted = 0;
        this.#post();
        if (this.#batches.length === 0) retryPolicy.progressed();
        for await (const answer of messagesOf(stream)) {
          retryPolicy.progressed();
          this.#onAnswer(answer);
        }
        throw endedEarly();
      } catch (error) {
        this.#stream = undefined;
        if (this.#closing && this.#batches.length === 0) return;
        if (!persistent) throw error;
        await retryPolicy.after(error);
      }
    }
  }

  async #resume(): Promise<ProduceStream> {
    const [stream, { producerSequence, mark, takesBatch }] = await this.reopen();
    this.#takesBatch = takesBatch;
    if (mark === this.#mark || producerSequence <= this.acknowledged) return stream;
    stream.cancel();
    throw new VoltError(Code.Aborted, "another producer has used this name meanwhile, so the rest was not sent");
  }

  #onAnswer({ producerSequence, lastSequence }: ProduceResponse): void {
    this.acknowledged = Math.max(this.acknowledged, Number(producerSequence));
    this.lastSequence = Number(lastSequence) || this.lastSequence;
    for (let batch = this.#batches[0]; batch; batch = this.#batches[0]) {
      if (batch.producerSequence + batch.sizes.length - 1 > this.acknowledged) break;
      this.#batches.shift();
      this.#posted--;
      this.#unacknowledgedBytes.release(batch.bytes);
    }
    while ((this.#flushes[0]?.count ?? Number.POSITIVE_INFINITY) <= this.acknowledged) this.#flushes.shift()?.resolve();
    if (this.#closing) this.#post();
  }
}

function endedEarly(): VoltError {
  return new VoltError(Code.Aborted, "the node ended the call before all was acknowledged");
}
