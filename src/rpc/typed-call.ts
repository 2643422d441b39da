import type { DescMessage, DescMethod, Message, MessageInitShape } from "@bufbuild/protobuf";
import { invalid, messageOf, tooLarge, type VoltError } from "../base/errors.js";
import { decode, encode, encodePieces } from "./codec.js";
import type { Credentials, Exchange } from "./exchange.js";
import type { Metadata } from "./metadata.js";
import type { OpenCall } from "./open-calls.js";
import type { Caller, StreamCall } from "./route.js";

const sharedBytes = new WeakMap<object, Uint8Array>();

/** An exchange as its handler sees it: decoded messages and a known caller. */
export class TypedCall implements StreamCall<DescMessage, DescMessage, Caller | undefined>, OpenCall {
  readonly checks: (() => void)[] = [];
  caller: Caller | undefined;
  /** Called when a read finds that the caller has half-closed. */
  onHalfClose: (() => void) | undefined;
  onNewCheck: (() => void) | undefined;
  listIndex = 0;
  responseKey?: object;
  serviceName?: string;
  #unread: Message | undefined;

  constructor(
    private readonly method: DescMethod,
    private readonly exchange: Exchange,
    private readonly maxRequestBytes: number,
    private readonly sizeAdvice = "",
  ) {
    exchange.limitRequests?.(maxRequestBytes, sizeAdvice);
  }

  get credentials(): Credentials {
    return this.exchange.credentials;
  }

  get metadata(): Metadata | undefined {
    return this.exchange.grpc?.metadata;
  }

  get signal(): AbortSignal {
    return this.exchange.signal;
  }

  get congested(): boolean {
    return this.exchange.congested;
  }

  abort(reason: VoltError): void {
    this.exchange.abort(reason);
  }

  hold(check: () => void): void {
    this.checks.push(check);
    this.onNewCheck?.();
  }

  unread(message: Message): void {
    this.#unread = message;
  }

  async read(maxBytes = this.maxRequestBytes): Promise<Message | undefined> {
    const unread = this.#unread;
    this.#unread = undefined;
    if (unread) return unread;
    const bytes = await this.exchange.read();
    if (bytes === undefined) return void this.onHalfClose?.();
    if (bytes.length > maxBytes)
      throw tooLarge(
        bytes.length,
        maxBytes,
        maxBytes < this.maxRequestBytes ? "the limit is maxAnonymousRequestBytes" : this.sizeAdvice,
      );
    try {
      return decode(this.method.input, bytes, this.exchange.encoding);
    } catch (error) {
      throw invalid("the request", `is not a valid ${this.method.input.name}: ${messageOf(error).slice(0, 200)}`);
    }
  }

  post(message: MessageInitShape<DescMessage>): void {
    const { exchange, method } = this;
    if (exchange.postPieces) exchange.postPieces(encodePieces(method.output, message));
    else exchange.post(encode(method.output, message, exchange.encoding));
  }

  postShared(key: object | undefined, message: MessageInitShape<DescMessage>): void {
    if (key && this.exchange.encoding === "binary") {
      let bytes = sharedBytes.get(key);
      if (!bytes) {
        bytes = encode(this.method.output, message);
        sharedBytes.set(key, bytes);
      }
      this.exchange.post(bytes);
    } else this.post(message);
  }

  ready(): Promise<void> {
    return this.exchange.ready();
  }

  send(message: MessageInitShape<DescMessage>): Promise<void> {
    if (!this.signal.aborted) this.post(message);
    return this.ready();
  }
}
