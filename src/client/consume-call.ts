import { Queue } from "../base/async/queue.js";
import { Code, VoltError } from "../base/errors.js";
import type {
  ConsumeRequestSchema,
  ConsumeResponse,
  ConsumeResponseSchema,
} from "../gen/voltmesh/v1/message_api_pb.js";
import { messagesOf } from "../rpc/exchange.js";
import type { Stream } from "../rpc/service-client.js";
import { soon } from "./platform.js";

/** One open Consume call. It never pauses, so that confirmations overtake queued messages. Credit bounds those. */
export class ConsumeCall {
  readonly #inbox = new Queue<ConsumeResponse>();
  readonly #ended: Promise<void>;
  /** The acknowledgements of each request that the node has not confirmed. */
  readonly #unconfirmed: (readonly bigint[])[] = [];
  readonly #waiting: { readonly count: bigint; resolve(): void; reject(error: unknown): void }[] = [];
  #failure: unknown;
  #confirmed = 0n;
  #next = { credit: 0, ack: [] as bigint[], nack: [] as bigint[] };
  #cancelPost: (() => void) | undefined;

  constructor(
    private readonly stream: Stream<typeof ConsumeRequestSchema, typeof ConsumeResponseSchema>,
    /** Credit that the node still has, plus messages that the loop has not taken. */
    private outstanding: number,
    /** The acknowledgements that were resent in the opening request. */
    repeated: Set<bigint>,
    /** The consumer's set. Each acknowledgement that the node confirms is removed from it. */
    private readonly unsaved: Set<bigint>,
  ) {
    if (repeated.size > 0) this.#unconfirmed.push([...repeated]);
    this.#ended = this.#read();
    this.#ended.then(
      () => this.#end(),
      (error: unknown) => this.#end(error),
    );
  }

  next(): Promise<ConsumeResponse | undefined> {
    return this.#inbox.read();
  }

  stopWaiting(): void {
    this.#inbox.close();
  }

  /** The loop has taken a message, and wants up to this many to be on their way. */
  taken(window: number): void {
    if (--this.outstanding > window / 2) return;
    this.#next.credit += Math.max(0, window - this.outstanding);
    this.outstanding = Math.max(window, this.outstanding);
    this.#post();
  }

  ack(sequence: bigint): void {
    this.#next.ack.push(sequence);
    this.#cancelPost ??= soon(() => this.#post());
  }

  nack(sequence: bigint): void {
    this.#next.nack.push(sequence);
    this.#cancelPost ??= soon(() => this.#post());
  }

  /** Resolves when the node has confirmed the acknowledgements so far. */
  saved(): Promise<void> {
    this.#post();
    if (this.#unconfirmed.length === 0) return Promise.resolve();
    if (this.#failure) return Promise.reject(this.#failure);
    const count = this.#confirmed + BigInt(this.#unconfirmed.length);
    return new Promise((resolve, reject) => this.#waiting.push({ count, resolve, reject }));
  }

  async stop(): Promise<void> {
    this.#post();
    this.stream.post({ stop: true });
    await this.#ended.catch(() => {});
  }

  cancel(): void {
    this.stream.cancel();
  }

  #post(): void {
    const request = this.#next;
    this.#cancelPost?.();
    this.#next = { credit: 0, ack: [], nack: [] };
    this.#cancelPost = undefined;
    if (request.ack.length > 0) this.#unconfirmed.push(request.ack);
    if (request.credit + request.ack.length + request.nack.length > 0) this.stream.post(request);
  }

  #end(error?: unknown): void {
    this.#failure = error ?? new VoltError(Code.Aborted, "the call ended before the acknowledgement was saved");
    this.#inbox.close(error);
    for (const { reject } of this.#waiting.splice(0)) reject(this.#failure);
  }

  async #read(): Promise<void> {
    for await (const response of messagesOf(this.stream)) {
      for (; this.#confirmed < response.acksSaved && this.#unconfirmed.length > 0; this.#confirmed++)
        for (const sequence of this.#unconfirmed.shift() ?? []) this.unsaved.delete(sequence);
      while (this.#waiting[0] && this.#waiting[0].count <= this.#confirmed) this.#waiting.shift()?.resolve();
      if (response.messages.length > 0 || response.gap || response.caughtUp) this.#inbox.push(response, 0);
    }
  }
}
