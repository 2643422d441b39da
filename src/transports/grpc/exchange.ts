import type { IncomingHttpHeaders, OutgoingHttpHeaders, ServerHttp2Stream } from "node:http2";
import { promisify } from "node:util";
import { gunzip, inflate } from "node:zlib";
import { Code, callerGone, quote, systemCode, VoltError } from "../../errors.js";
import { type Limits, maxTimerMs, messageOverheadBytes } from "../../limits.js";
import type { Credentials, Exchange } from "../../rpc/exchange.js";
import { MessageReader, MessageWriter, tooLarge } from "../../rpc/grpc-frames.js";
import { Queue } from "../../rpc/queue.js";
import type { Peer } from "./peer.js";

const responseHeaders = { ":status": 200, "content-type": "application/grpc+proto" };
const [ok, withTrailers] = [{ "grpc-status": 0 }, { waitForTrailers: true, sendDate: false }];
const inflaters = new Map([
  ["gzip", promisify(gunzip)],
  ["deflate", promisify(inflate)],
]);
const timeoutUnitsMs: Record<string, number> = { H: 3_600_000, M: 60_000, S: 1000, m: 1, u: 1e-3, n: 1e-6 };
/** With more than this unread, the rest waits in the stream's window. */
const maxUnreadBytes = 64 * 1024;
const ignore = (): void => {};

/** One gRPC call, on an HTTP/2 stream. */
export class GrpcExchange implements Exchange {
  readonly encoding = "binary";
  readonly #inbox = new Queue<Uint8Array | { readonly compressed: Buffer }>();
  readonly #reader: MessageReader;
  readonly #writer: MessageWriter;
  /** Made when it is asked for, which most unary calls never do. */
  #abort: AbortController | undefined;
  #reason: VoltError | undefined;
  #deadline: NodeJS.Timeout | undefined;
  #trailers: OutgoingHttpHeaders | undefined;
  #isReading = false;
  #isAwaited = false;
  #isHalfClosed = false;
  #hasPosted = false;

  constructor(
    private readonly stream: ServerHttp2Stream,
    private readonly headers: IncomingHttpHeaders,
    private readonly peer: Peer,
    readonly credentials: Credentials,
    limits: Limits,
  ) {
    this.#reader = new MessageReader(limits.maxRequestBytes, (message, isCompressed) =>
      this.onMessage(message, isCompressed),
    );
    this.#writer = new MessageWriter(() => this.#responding(), limits.maxUnsentBytes);
    stream.on("error", ignore).on("close", () => {
      clearTimeout(this.#deadline);
      if (!this.#trailers) this.abort(callerGone);
    });
    const timeout = headers["grpc-timeout"];
    if (timeout) this.#setDeadline(String(timeout));
  }

  get signal(): AbortSignal {
    this.#abort ??= new AbortController();
    if (this.#reason) this.#abort.abort(this.#reason);
    return this.#abort.signal;
  }

  get connection(): object {
    return this.peer;
  }

  get congested(): boolean {
    return this.#writer.unsent.exhausted;
  }

  onMessage(message: Buffer, isCompressed: boolean): void {
    this.#isAwaited = false;
    this.#inbox.push(isCompressed ? { compressed: message } : message, message.length + messageOverheadBytes);
  }

  abort(reason: VoltError): void {
    this.#reason ??= reason;
    this.#inbox.fail(reason);
    this.#reader.discard();
    this.#writer.unsent.fail(reason);
    this.#abort?.abort(reason);
  }

  limitRequests(maxBytes: number, advice: string): void {
    [this.#reader.maxMessageBytes, this.#reader.advice] = [maxBytes, advice];
  }

  async read(): Promise<Uint8Array | undefined> {
    if (this.#inbox.empty && !this.#inbox.closed) this.#askForMore();
    const message = await this.#inbox.read();
    return !message || message instanceof Uint8Array ? message : this.#inflated(message.compressed);
  }

  post(message: Uint8Array): void {
    if (this.#trailers) return;
    this.#hasPosted = true;
    this.#writer.post(message);
  }

  ready(): Promise<void> {
    return this.#writer.unsent.ready();
  }

  end(error?: VoltError): void {
    const { stream } = this;
    if (this.#trailers) return;
    clearTimeout(this.#deadline);
    const message = error && encodeURI(Buffer.from(error.message).toString());
    this.#trailers = error ? { "grpc-status": error.code, "grpc-message": message } : ok;
    if (stream.destroyed || stream.closed) return;
    if (this.#hasPosted) this.#writer.flush(true);
    else stream.respond({ ...responseHeaders, ...this.#trailers }, { endStream: true });
    // What is unread would keep the stream open.
    if (this.#isReading) stream.resume();
  }

  #responding(): ServerHttp2Stream | undefined {
    const { stream } = this;
    if (stream.destroyed || stream.closed) return undefined;
    if (!stream.headersSent) {
      stream.respond(responseHeaders, withTrailers);
      stream.on("wantTrailers", () => stream.sendTrailers(this.#trailers ?? {}));
    }
    return stream;
  }

  /** Nothing is taken from the stream until the dispatcher has let the caller in. */
  #askForMore(): void {
    this.#isAwaited = true;
    if (this.#isHalfClosed) void this.#confirmEnd();
    else if (this.#isReading) this.stream.resume();
    else {
      this.#isReading = true;
      this.stream.on("data", (chunk: Buffer) => this.#onData(chunk));
      this.stream.on("end", () => {
        this.#isHalfClosed = true;
        if (this.#isAwaited) void this.#confirmEnd();
      });
    }
  }

  #onData(chunk: Buffer): void {
    if (this.#trailers || this.#inbox.closed) return;
    const problem = this.#reader.add(chunk);
    if (problem) this.refuse(problem);
    else if (this.#inbox.bytes > maxUnreadBytes) this.stream.pause();
  }

  /**
   * A Node client's cancel() sends a half-close and then a reset, so half an upload would look whole.
   * After a round trip, any reset that came with the half-close has arrived.
   */
  async #confirmEnd(): Promise<void> {
    await this.peer.roundTrip();
    // A call that was aborted has stopped reading, perhaps inside a message, and must keep its own reason.
    if (this.#reason) return;
    if (this.stream.closed || this.stream.destroyed) this.abort(callerGone);
    else if (this.#reader.isInMessage) this.refuse(new VoltError(Code.Internal, "the request ended inside a message"));
    else this.#inbox.close();
  }

  async #inflated(compressed: Buffer): Promise<Buffer> {
    const [name, { maxMessageBytes, advice }] = [String(this.headers["grpc-encoding"]), this.#reader];
    const inflater = inflaters.get(name);
    if (!inflater)
      throw this.refuse(new VoltError(Code.Unimplemented, `grpc-encoding must be gzip or deflate, not ${quote(name)}`));
    return inflater(compressed, { maxOutputLength: maxMessageBytes }).catch((error: unknown) => {
      const isBomb = systemCode(error) === "ERR_BUFFER_TOO_LARGE";
      throw this.refuse(
        isBomb
          ? tooLarge(maxMessageBytes + 1, maxMessageBytes, advice)
          : new VoltError(Code.Internal, `the request is not in ${name}`),
      );
    });
  }

  #setDeadline(timeout: string): void {
    const [, count, unit = ""] = /^(\d{1,8})\s*([HMSmun])$/.exec(timeout) ?? [];
    const ms = Number(count) * (timeoutUnitsMs[unit] ?? 0);
    if (!count) this.refuse(new VoltError(Code.Internal, `grpc-timeout is ${quote(timeout)}, which is no time`));
    else if (ms <= maxTimerMs)
      this.#deadline = setTimeout(() => this.refuse(new VoltError(Code.DeadlineExceeded, "Deadline exceeded")), ms);
  }

  /** Ends the call in gRPC's own status. To its handler, the caller has gone. */
  refuse(error: VoltError): VoltError {
    this.end(error);
    this.abort(callerGone);
    return callerGone;
  }
}
