import { type ClientHttp2Session, type ClientHttp2Stream, constants, type IncomingHttpHeaders } from "node:http2";
import { Queue } from "../base/async/queue.js";
import { tokenMetadataKey } from "../base/crypto/token.js";
import { Code, peerError, unavailable, VoltError } from "../base/errors.js";
import { envelopeBytes, type Limits, messageOverheadBytes } from "../base/limits.js";
import type { ClientStream, FrameSink } from "./exchange.js";
import { compressedAnswer, FrameAligner, MessageReader, MessageWriter } from "./grpc-frames.js";
import { openStream, resetStream } from "./http2-quirks.js";
import { type MetadataHandlers, metadataIn } from "./metadata.js";

/** For one connection. nghttp2 takes a thousand in a burst for an attack, and ends the connection with all its calls. */
export const maxResets = 500;
const maxUnreadBytes = 1024 * 1024;
const callEnded = new VoltError(Code.Cancelled, "the call has ended");

/** What a call needs of its connection. */
export interface CallCarrier {
  readonly session: ClientHttp2Session;
  readonly limits: Limits;
  /** The error for a call that ended without a status. */
  loss(): VoltError;
  onClose(call: GrpcCall, wasReset: boolean): void;
}

/** One gRPC call on an HTTP/2 stream, as encoded messages with back-pressure both ways. */
export class GrpcCall implements ClientStream<Uint8Array, Uint8Array> {
  readonly #stream: ClientHttp2Stream;
  readonly #inbox = new Queue<Uint8Array>();
  readonly #writer: MessageWriter;
  readonly #reader: Pick<MessageReader, "add" | "isInMessage">;
  /** Set once the node has sent its status. */
  #outcome: { readonly error: VoltError | undefined } | undefined;
  #writable = true;
  #wasReset = false;
  #hasResponse = false;

  constructor(
    private readonly carrier: CallCarrier,
    path: string,
    token: string | undefined,
    private readonly handlers?: MetadataHandlers,
    /** It gets the answer, and `read` then gives only the end. */
    private readonly sink?: FrameSink,
  ) {
    const { session, limits } = carrier;
    this.#writer = new MessageWriter(() => (this.#writable ? this.#stream : undefined), limits.maxUnsentBytes);
    const maxBytes = limits.maxContentBytes + 2 * envelopeBytes;
    this.#reader = sink
      ? new FrameAligner(maxBytes, (frames) => sink.postFrames(frames))
      : new MessageReader(maxBytes, (message, isCompressed) => {
          if (isCompressed) this.cancel(compressedAnswer);
          else this.#inbox.push(message, message.length + messageOverheadBytes);
        });
    const headers = { ":method": "POST", ":path": path, "content-type": "application/grpc", te: "trailers" };
    Object.assign(headers, handlers?.metadata, token && { [tokenMetadataKey]: token });
    this.#stream = openStream(session, headers)
      .on("response", (response: IncomingHttpHeaders, flags: number, raw: string[]) =>
        this.#onResponse(response, flags, raw),
      )
      .on("trailers", (trailers: IncomingHttpHeaders, _flags: number, raw: string[]) => this.#onStatus(trailers, raw))
      .on("data", (chunk: Buffer) => this.#onData(chunk))
      .on("end", () => this.#finish())
      .on("error", () => {})
      .on("close", () => {
        this.#finish();
        carrier.onClose(this, this.#wasReset);
      });
  }

  /** The error in the peer's own status, once that has arrived. */
  get status(): VoltError | undefined {
    return this.#outcome?.error;
  }

  /** The peer has said that it did not begin the call. */
  get wasRefused(): boolean {
    return !this.#hasResponse && this.#stream.rstCode === constants.NGHTTP2_REFUSED_STREAM;
  }

  get congested(): boolean {
    return this.#writer.unsent.exhausted;
  }

  read(): Promise<Uint8Array | undefined> {
    const message = this.#inbox.read();
    if (this.#inbox.bytes <= maxUnreadBytes && !this.sink) this.#stream.resume();
    return message;
  }

  post(message: Uint8Array): void {
    if (this.#writable) this.#writer.post(message);
  }

  ready(): Promise<void> {
    return this.#writer.unsent.ready();
  }

  end(): void {
    this.#writer.flush(true);
    this.#writable = false;
  }

  cancel(reason = callEnded): void {
    if (this.#inbox.closed) return;
    this.#writable = false;
    this.#writer.unsent.fail(reason);
    this.#inbox.fail(reason);
    this.#reset();
  }

  #reset(): void {
    this.#wasReset = true;
    resetStream(this.#stream);
  }

  #onResponse(headers: IncomingHttpHeaders, flags: number, raw: string[]): void {
    this.#hasResponse = true;
    // After a status there is no back-pressure, so one counts only at the end of the stream.
    if ("grpc-status" in headers && flags & constants.NGHTTP2_FLAG_END_STREAM) this.#onStatus(headers, raw);
    else if (Number(headers[":status"]) !== constants.HTTP_STATUS_OK)
      this.cancel(unavailable(`what answered is not a gRPC server: HTTP ${headers[":status"]}`));
    else if ("grpc-status" in headers)
      this.cancel(statusIn(headers) ?? new VoltError(Code.Internal, "the answer began with its status"));
    else this.handlers?.onHeaders(metadataIn(headers, raw));
  }

  #onData(chunk: Buffer): void {
    const problem = this.#inbox.closed ? undefined : this.#reader.add(chunk);
    if (problem) this.cancel(problem);
    else if ((this.sink?.congested ?? this.#inbox.bytes > maxUnreadBytes) && !this.#outcome) {
      const resume = (): void => void this.#stream.resume();
      this.#stream.pause();
      this.sink?.ready().then(resume, resume);
    }
  }

  #onStatus(trailers: IncomingHttpHeaders, raw: string[]): void {
    const error = statusIn(trailers);
    this.handlers?.onTrailers(metadataIn(trailers, raw));
    this.#outcome = { error };
    this.#writable = false;
    this.#writer.unsent.fail(error ?? callEnded);
    // What is left is at most a window, and would be lost if the connection closed first.
    this.#stream.resume();
  }

  #finish(): void {
    if (this.#inbox.closed) return;
    const cutShort = this.#reader.isInMessage
      ? new VoltError(Code.Internal, "the answer ended inside a message")
      : undefined;
    const error = this.#outcome ? (this.#outcome.error ?? cutShort) : this.carrier.loss();
    this.#writable = false;
    this.#writer.unsent.fail(error ?? callEnded);
    this.#inbox.close(error);
    if (this.#stream.closed) return;
    // The node reads no more, so what is still unsent would keep the stream open for ever.
    if (!this.#outcome || this.#stream.writableLength > 0) this.#reset();
    else if (!this.#stream.writableEnded) this.#stream.end();
  }
}

function statusIn(headers: IncomingHttpHeaders): VoltError | undefined {
  const code = String(headers["grpc-status"]);
  const text = String(headers["grpc-message"] ?? "");
  if (code === "0") return undefined;
  try {
    return peerError(Number(code), decodeURIComponent(text));
  } catch {
    return peerError(Number(code), text);
  }
}
