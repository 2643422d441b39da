import type { IncomingHttpHeaders, ServerHttp2Stream } from "node:http2";
import { type StatusObject, status } from "@grpc/grpc-js";
import { ByteSemaphore } from "../../base/async/byte-semaphore.js";
import { Queue } from "../../base/async/queue.js";
import { asBuffer } from "../../base/buffers.js";
import { Code, callerGone, VoltError } from "../../base/errors.js";
import { type Limits, messageOverheadBytes } from "../../base/limits.js";
import type { Credentials, Exchange, GrpcDetails } from "../../rpc/exchange.js";
import { frameHeader } from "../../rpc/grpc-frames.js";
import { type Metadata, metadataIn } from "../../rpc/metadata.js";
import type { ClientConnection } from "./client-connection.js";
import { frame, isInsideMessage, limitMessageSize, type RawCall, sendFramed, verbatim } from "./grpc-js.js";

type Status = Pick<StatusObject, "code" | "details"> & { metadata?: StatusObject["metadata"] | undefined };

/** A larger message is written by itself, which saves a copy. */
const maxBatchedBytes = 8 * 1024;

/** One call of grpc-js, as the dispatcher takes it. */
export class GrpcExchange implements Exchange, GrpcDetails {
  readonly encoding = "binary";
  readonly grpc: GrpcDetails = this;
  readonly #inbox = new Queue<Uint8Array>();
  readonly #unsent: ByteSemaphore;
  readonly #sendStatus: (status: Status) => void;
  readonly #batch: Buffer[] = [];
  #batchBytes = 0;
  /** Made when it is asked for, which most unary calls never do. */
  #abort: AbortController | undefined;
  #reason: VoltError | undefined;
  #onAbort: ((reason: VoltError) => void) | undefined;
  #metadata: Metadata | undefined;
  #sizeAdvice = "";
  #hasEnded = false;

  constructor(
    private readonly call: RawCall,
    private readonly stream: ServerHttp2Stream,
    readonly connection: ClientConnection,
    readonly credentials: Credentials,
    limits: Limits,
    private readonly headers: IncomingHttpHeaders = {},
    private readonly rawHeaders: readonly string[] = [],
  ) {
    this.#unsent = new ByteSemaphore(limits.maxUnsentBytes);
    this.#sendStatus = call.sendStatus.bind(call);
    call.sendStatus = this.#onOwnStatus.bind(this);
    call.start({
      onReceiveMetadata: () => {},
      onReceiveMessage: (message: Buffer) => this.onMessage(message),
      onReceiveHalfClose: () => void this.#confirmEnd(),
      // It is called at the end of every call.
      onCancel: () => this.#hasEnded || this.abort(callerGone),
    });
  }

  get signal(): AbortSignal {
    this.#abort ??= new AbortController();
    if (this.#reason) this.#abort.abort(this.#reason);
    return this.#abort.signal;
  }

  get metadata(): Metadata {
    this.#metadata ??= metadataIn(this.headers, this.rawHeaders);
    return this.#metadata;
  }

  get congested(): boolean {
    return this.#unsent.exhausted;
  }

  onMessage(message: Buffer): void {
    this.#inbox.push(message, message.length);
  }

  abort(reason: VoltError): void {
    this.#reason ??= reason;
    this.#inbox.fail(reason);
    this.#unsent.fail(reason);
    this.#abort?.abort(reason);
    this.#onAbort?.(reason);
  }

  onAbort(listener: (reason: VoltError) => void): void {
    this.#onAbort = listener;
    if (this.#reason) listener(this.#reason);
  }

  limitRequests(maxBytes: number, advice: string): void {
    limitMessageSize(this.call, maxBytes);
    this.#sizeAdvice = advice;
  }

  /** Nothing is taken from the stream until it is asked for, and so until the dispatcher has let the caller in. */
  read(): Promise<Uint8Array | undefined> {
    if (this.#inbox.empty && !this.#inbox.closed) this.call.startRead();
    return this.#inbox.read();
  }

  post(message: Uint8Array): void {
    this.postPieces([message]);
  }

  postPieces(pieces: readonly Uint8Array[]): void {
    if (this.#hasEnded) return;
    const first = pieces[0] as Uint8Array;
    if (pieces.length === 1 && first.length <= maxBatchedBytes) this.postFrames(frame(this.call, asBuffer(first)));
    else {
      // grpc-js would copy it all, to put its header in front.
      this.postFrames(frameHeader(pieces.reduce((sum, { length }) => sum + length, 0)));
      for (const piece of pieces) this.postFrames(asBuffer(piece));
    }
  }

  /** It does not wait for the message before. All that is posted in one turn of the event loop goes in one write. */
  postFrames(bytes: Buffer): void {
    if (this.#hasEnded) return;
    const isLarge = bytes.length > maxBatchedBytes;
    if (isLarge) this.#flush();
    if (this.#batch.push(bytes) === 1 && !isLarge) setImmediate(() => this.#flush());
    this.#unsent.take(bytes.length + messageOverheadBytes);
    this.#batchBytes += bytes.length + messageOverheadBytes;
    if (isLarge) this.#flush();
  }

  ready(): Promise<void> {
    return this.#unsent.ready();
  }

  postHeaders(headers: Metadata): void {
    if (!this.#hasEnded) this.call.sendMetadata(verbatim(headers));
  }

  end(error?: VoltError, trailers?: Metadata): void {
    if (this.#hasEnded) return;
    this.#hasEnded = true;
    this.#flush();
    // grpc-js would throw on half of a surrogate pair.
    const details = error ? Buffer.from(error.message).toString() : "";
    this.#sendStatus({ code: (error?.code ?? status.OK) as number, details, metadata: trailers && verbatim(trailers) });
  }

  /** Ends the call in gRPC's own status. To its handler, the caller has gone. */
  refuse(error: VoltError): void {
    this.end(error);
    this.abort(callerGone);
  }

  /** grpc-js ends a call itself at its deadline or on a bad message, and reports that only once the caller has read all. */
  #onOwnStatus({ code, details }: Status): void {
    const advice = code === status.RESOURCE_EXHAUSTED && this.#sizeAdvice ? `; ${this.#sizeAdvice}` : "";
    this.refuse(new VoltError(code as number, details + advice));
  }

  #flush(): void {
    const [first] = this.#batch;
    if (!first) return;
    const bytes = this.#batchBytes;
    const frames = this.#batch.length === 1 ? first : Buffer.concat(this.#batch);
    this.#batch.length = 0;
    this.#batchBytes = 0;
    sendFramed(this.call, frames, () => this.#unsent.release(bytes));
  }

  /**
   * A Node client's cancel() sends a half-close and then a reset, so half an upload would look whole.
   * After a round trip, any reset that came with the half-close has arrived.
   */
  async #confirmEnd(): Promise<void> {
    await this.connection.roundTrip();
    // A call that was aborted has stopped reading, perhaps inside a message, and must keep its own reason.
    if (this.#reason) return;
    if (this.stream.closed || this.stream.destroyed) this.abort(callerGone);
    else if (isInsideMessage(this.call))
      this.refuse(new VoltError(Code.Internal, "the request ended inside a message"));
    else this.#inbox.close();
  }
}
