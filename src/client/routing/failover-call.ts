import { toVoltError, type VoltError } from "../../base/errors.js";
import { defaultLimits, messageOverheadBytes } from "../../base/limits.js";
import type { RawStream } from "../../rpc/exchange.js";
import { type MetadataHandlers, MetadataKey } from "../../rpc/metadata.js";

/** Opens the call somewhere else than before, or throws. `refusal` is why the last place did not take it. */
export type OpenElsewhere = (handlers: MetadataHandlers, refusal: VoltError | undefined) => Promise<RawStream>;

/** A call that moves to another node, but only on the word of the first that no server has seen it. */
export class FailoverCall implements RawStream {
  #stream!: RawStream;
  /** What was posted, for as long as it may have to be posted again. */
  #sent: Uint8Array[] | undefined = [];
  #sentBytes = 0;
  #hasEnded = false;
  #isCancelled = false;
  #wasRefused = false;
  /** The first answer of wherever the call ends up. */
  #first: Promise<Uint8Array | undefined> | undefined;
  /** Settles when the present attempt has had an answer, or has been replaced. */
  #attempt: Promise<unknown> = Promise.resolve();

  private constructor(
    private readonly openElsewhere: OpenElsewhere,
    private readonly handlers: MetadataHandlers,
  ) {}

  static async open(openElsewhere: OpenElsewhere, handlers: MetadataHandlers): Promise<FailoverCall> {
    const call = new FailoverCall(openElsewhere, handlers);
    call.#stream = await call.#open(undefined);
    call.#first = call.#firstAnswer();
    call.#first.catch(() => {});
    return call;
  }

  get congested(): boolean {
    return this.#stream.congested;
  }

  read(): Promise<Uint8Array | undefined> {
    const first = this.#first;
    this.#first = undefined;
    return first ?? this.#stream.read();
  }

  post(message: Uint8Array): void {
    // The first message is kept whatever its size.
    if (this.#sentBytes > defaultLimits.maxRequestBytes) this.#sent = undefined;
    this.#sentBytes += message.length + messageOverheadBytes;
    this.#sent?.push(message);
    this.#stream.post(message);
  }

  ready(): Promise<void> {
    const stream = this.#stream;
    const attempt = this.#attempt;
    return stream.ready().catch(async (error: unknown) => {
      await attempt;
      return stream === this.#stream ? Promise.reject(error) : this.ready();
    });
  }

  end(): void {
    this.#hasEnded = true;
    this.#stream.end();
  }

  cancel(reason?: VoltError): void {
    this.#isCancelled = true;
    this.#stream.cancel(reason);
  }

  #open(refusal: VoltError | undefined): Promise<RawStream> {
    const { metadata, onHeaders, onTrailers } = this.handlers;
    this.#wasRefused = false;
    const handlers: MetadataHandlers = {
      metadata,
      onHeaders: (headers) => {
        this.#sent = undefined;
        onHeaders(headers);
      },
      onTrailers: (trailers) => {
        if (this.#sent && MetadataKey.unsent in trailers) this.#wasRefused = true;
        else onTrailers(trailers);
      },
    };
    return this.openElsewhere(handlers, refusal);
  }

  async #firstAnswer(): Promise<Uint8Array | undefined> {
    for (;;) {
      const attempt = this.#stream.read().catch((error: unknown) => this.#move(error));
      this.#attempt = attempt;
      const answer = await attempt;
      if (answer !== null) return answer;
    }
  }

  async #move(error: unknown): Promise<null> {
    if (!this.#wasRefused || !this.#sent || this.#isCancelled) throw error;
    const next = await this.#open(toVoltError(error));
    const sent: Uint8Array[] | undefined = this.#sent;
    if (!sent || this.#isCancelled) {
      next.cancel();
      throw error;
    }
    for (const message of sent) next.post(message);
    if (this.#hasEnded) next.end();
    this.#stream = next;
    return null;
  }
}
