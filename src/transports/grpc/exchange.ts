import { type ServerInterceptingCallInterface, status } from "@grpc/grpc-js";
import { callerGone, type VoltError } from "../../errors.js";
import { messageOverheadBytes } from "../../limits.js";
import { Budget } from "../../rpc/budget.js";
import { asBuffer } from "../../rpc/codec.js";
import type { Credentials, Exchange } from "../../rpc/exchange.js";
import { Queue } from "../../rpc/queue.js";
import { http2StreamOf, limitMessageSize } from "./internals.js";
import type { Peer } from "./peer.js";

/** One gRPC call. It keeps many messages in flight, where grpc-js's own streams write one at a time. */
export class GrpcExchange implements Exchange {
  readonly encoding = "binary";
  readonly #inbox = new Queue<Uint8Array>();
  readonly #unsent: Budget;
  readonly #abort = new AbortController();
  #ended = false;

  constructor(
    private readonly call: ServerInterceptingCallInterface,
    private readonly peer: Peer,
    readonly credentials: Credentials,
    maxUnsentBytes: number,
  ) {
    this.#unsent = new Budget(maxUnsentBytes);
  }

  get signal(): AbortSignal {
    return this.#abort.signal;
  }

  get congested(): boolean {
    return this.#unsent.exhausted;
  }

  onMessage(message: Uint8Array): void {
    this.#inbox.push(message, message.length);
  }

  /**
   * A Node client's cancel() sends a half-close and then a reset, so half an upload would look whole.
   * After a round trip, any reset that came with the half-close has arrived.
   */
  async onHalfClose(): Promise<void> {
    await this.peer.roundTrip();
    const stream = http2StreamOf(this.call);
    if (stream.closed || stream.destroyed) this.onCancel();
    else this.#inbox.close();
  }

  /** grpc-js calls this at the end of every call. */
  onCancel(): void {
    if (!this.#ended) this.abort(callerGone);
  }

  abort(reason: VoltError): void {
    this.#inbox.fail(reason);
    this.#unsent.fail(reason);
    this.#abort.abort(reason);
  }

  limitRequests(maxBytes: number, advice: string): void {
    limitMessageSize(this.call, maxBytes, advice);
  }

  read(): Promise<Uint8Array | undefined> {
    if (this.#inbox.empty && !this.#inbox.closed) this.call.startRead();
    return this.#inbox.read();
  }

  post(message: Uint8Array): void {
    if (this.#ended) return;
    const bytes = message.length + messageOverheadBytes;
    this.#unsent.take(bytes);
    this.call.sendMessage(asBuffer(message), () => this.#unsent.release(bytes));
  }

  ready(): Promise<void> {
    return this.#unsent.ready();
  }

  end(error?: VoltError): void {
    this.#ended = true;
    this.call.sendStatus({ code: (error?.code as number | undefined) ?? status.OK, details: error?.message ?? "OK" });
  }
}
