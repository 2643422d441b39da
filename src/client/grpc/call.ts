import {
  type CallCredentials,
  type ChannelInterface,
  Metadata as GrpcMetadata,
  propagate,
  status,
} from "@grpc/grpc-js";
import { asBuffer } from "../../base/buffers.js";
import { Code, messageOf, VoltError } from "../../base/errors.js";
import { maxTimerMs } from "../../base/limits.js";
import type { RawStream } from "../../rpc/exchange.js";
import type { Metadata } from "../../rpc/metadata.js";
import { withRetry } from "../retry-policy.js";
import type { Router } from "../routing/router.js";

type Call = ReturnType<ChannelInterface["createCall"]>;
type Listener = Parameters<Call["start"]>[1];
type Parent = NonNullable<Parameters<ChannelInterface["createCall"]>[3]>;

const deadlinePassed = new VoltError(Code.DeadlineExceeded, "Deadline exceeded");
const ignore = (): void => {};
let lastNumber = 0;

/** One call of a grpc-js client. Its listener runs in a tick of its own, so that what it throws is not swallowed here. */
export class RoutedCall implements Call {
  readonly #number = ++lastNumber;
  readonly #abort = new AbortController();
  #opening!: Promise<RawStream>;
  #stream: RawStream | undefined;
  #listener: Listener | undefined;
  #credentials: CallCredentials | undefined;
  #trailers: Metadata = {};
  #timer: NodeJS.Timeout | undefined;
  #hasFinished = false;
  #isReadWanted = false;
  #onReadWanted = ignore;

  constructor(
    private readonly router: Router,
    private readonly path: string,
    private deadlineMs: number,
    parent: Parent | undefined,
    flags: number = propagate.DEFAULTS,
  ) {
    if (parent && flags & propagate.DEADLINE) this.deadlineMs = Math.min(deadlineMs, Number(parent.getDeadline()));
    if (parent && flags & propagate.CANCELLATION)
      parent.on("cancelled", () => this.cancelWithStatus(status.CANCELLED, "Cancelled by parent call"));
  }

  start(metadata: GrpcMetadata, listener: Listener): void {
    this.#listener = listener;
    this.#opening = this.#open(metadata, listener);
    this.#passResponses(listener).then(
      () => this.#finish(undefined),
      (error: unknown) => this.#finish(error),
    );
  }

  sendMessageWithContext({ callback }: Parameters<Call["sendMessageWithContext"]>[0], message: Buffer): void {
    // Why a write failed is in the call's status.
    const done = (): void => callback && process.nextTick(callback);
    const send = (stream: RawStream): Promise<void> => {
      stream.post(message);
      return stream.ready();
    };
    this.#opening.then(send).then(done, done);
  }

  halfClose(): void {
    this.#opening.then((stream) => stream.end(), ignore);
  }

  startRead(): void {
    this.#isReadWanted = true;
    this.#onReadWanted();
  }

  cancelWithStatus(code: status, details: string): void {
    this.#cancel(new VoltError(code as number, details));
  }

  setCredentials(credentials: CallCredentials): void {
    this.#credentials = credentials;
  }

  getPeer(): string {
    return "voltmesh";
  }

  getCallNumber(): number {
    return this.#number;
  }

  getAuthContext(): null {
    return null;
  }

  async #open(given: GrpcMetadata, listener: Listener): Promise<RawStream> {
    const { path, deadlineMs } = this;
    const { signal } = this.#abort;
    const metadata = given.toHttp2Headers() as Metadata;
    const leftMs = deadlineMs - Date.now();
    if (leftMs <= 0) throw deadlinePassed;
    if (leftMs <= maxTimerMs) this.#timer = setTimeout(() => this.#cancel(deadlinePassed), leftMs);
    const service_url = `https://voltmesh.invalid${path.slice(0, path.lastIndexOf("/"))}`;
    if (this.#credentials)
      Object.assign(
        metadata,
        (await this.#credentials.generateMetadata({ method_name: path, service_url })).toHttp2Headers(),
      );
    const onHeaders = (headers: Metadata): void => {
      if (!this.#hasFinished)
        process.nextTick(() => listener.onReceiveMetadata(GrpcMetadata.fromHttp2Headers(headers)));
    };
    const onTrailers = (trailers: Metadata): void => {
      this.#trailers = trailers;
    };
    const retryMs = given.getOptions().waitForReady ? Number.POSITIVE_INFINITY : 0;
    this.#stream = await withRetry({ retryMs, signal }, () => {
      signal.throwIfAborted();
      if (this.#timer) metadata["grpc-timeout"] = timeoutHeader(deadlineMs - Date.now());
      return this.router.call(path, signal, { metadata, onHeaders, onTrailers });
    });
    if (signal.aborted) this.#stream.cancel(signal.reason);
    return this.#stream;
  }

  /** It reads one message ahead, so that a status arrives without being asked for. */
  async #passResponses(listener: Listener): Promise<void> {
    const stream = await this.#opening;
    for (let message = await stream.read(); message; message = await stream.read()) {
      if (!this.#isReadWanted && !this.#hasFinished)
        await new Promise<void>((resolve) => {
          this.#onReadWanted = resolve;
        });
      if (this.#hasFinished) return;
      this.#isReadWanted = false;
      process.nextTick((bytes: Buffer) => listener.onReceiveMessage(bytes), asBuffer(message));
    }
  }

  #cancel(reason: VoltError): void {
    if (this.#hasFinished) return;
    this.#abort.abort(reason);
    this.#stream?.cancel(reason);
    this.#trailers = {};
    this.#finish(reason);
    this.#onReadWanted();
  }

  #finish(error: unknown): void {
    const listener = this.#listener;
    if (this.#hasFinished || !listener) return;
    this.#hasFinished = true;
    clearTimeout(this.#timer);
    const { "grpc-status": _, "grpc-message": __, ...trailers } = this.#trailers;
    const code = error === undefined ? status.OK : error instanceof VoltError ? (error.code as number) : status.UNKNOWN;
    const details = error === undefined ? "OK" : messageOf(error);
    process.nextTick(() =>
      listener.onReceiveStatus({ code, details, metadata: GrpcMetadata.fromHttp2Headers(trailers) }),
    );
  }
}

/** It has at most eight digits. */
function timeoutHeader(ms: number): string {
  return ms < 1e7 ? `${Math.max(1, Math.ceil(ms))}m` : `${Math.ceil(ms / 1000)}S`;
}
