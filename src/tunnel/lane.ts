import type { MessageInitShape } from "@bufbuild/protobuf";
import type { VoltError } from "../errors.js";
import type {
  InvokeRequest,
  InvokeRequestSchema,
  InvokeResponse,
  InvokeResponseSchema,
} from "../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import { type Limits, overLimit } from "../limits.js";
import { untilAborted } from "../rpc/abort.js";
import { Budget } from "../rpc/budget.js";
import type { Duplex } from "../rpc/exchange.js";
import { Queue } from "../rpc/queue.js";

export type RequestFrame = MessageInitShape<typeof InvokeRequestSchema>;
export type ResponseFrame = MessageInitShape<typeof InvokeResponseSchema>;

// Relay and target must count alike, so these are part of the protocol and not limits.
const initialCreditBytes = 2 * 1024 * 1024;
const frameOverheadBytes = 256;
/** Credit goes back in steps of this size: rarely enough to be cheap, often enough to show progress on a slow link. */
const grantBytes = 128 * 1024;

export function requestCost(frame: RequestFrame | InvokeRequest): number {
  return costOf([frame.token, frame.targetDid?.join(), frame.targetServiceId, frame.iv, frame.requestPayload?.value]);
}

export function responseCost({ iv, keyExchange, responsePayload: payload }: ResponseFrame | InvokeResponse): number {
  const content = payload?.case === "status" ? [payload.value.message, payload.value.description] : [payload?.value];
  return costOf([iv, keyExchange?.nonce, keyExchange?.encryptionKey, keyExchange?.signature, ...content]);
}

function costOf(fields: readonly (string | Uint8Array | undefined)[]): number {
  return fields.reduce((sum, field) => sum + (field?.length ?? 0), frameOverheadBytes);
}

/** A lane's use of the Connect stream that it shares with the others. */
export interface Link<In, Out> {
  post(frame: Out): void;
  ready(): Promise<void>;
  readonly congested: () => boolean;
  /** Returns credit to the peer. Missing if the peer does not know credit. */
  readonly grant: ((bytes: number) => void) | undefined;
  costIn(frame: In): number;
  costOut(frame: Out): number;
}

/**
 * One tunnel's share of a Connect stream. The stream is always read, so a slow tunnel never holds up another:
 * its sender runs out of credit instead, and one that ignores credit loses that tunnel alone.
 */
export class Lane<In, Out> implements Duplex<In, Out> {
  readonly #inbox = new Queue<In>();
  readonly #credit = new Budget(initialCreditBytes);
  readonly #abort = new AbortController();
  #ungrantedBytes = 0;
  #largestFrameBytes = 0;

  constructor(
    private readonly link: Link<In, Out>,
    private readonly limits: Limits,
  ) {}

  get signal(): AbortSignal {
    return this.#abort.signal;
  }

  get congested(): boolean {
    return this.#credit.exhausted || this.link.congested();
  }

  receive(frame: In): void {
    const cost = this.link.costIn(frame);
    this.#largestFrameBytes = Math.max(this.#largestFrameBytes, cost);
    this.#inbox.push(frame, cost);
    if (this.#inbox.bytes - this.#largestFrameBytes > this.limits.maxTunnelBacklogBytes) {
      this.fail(overLimit("the tunnel's reader is too far behind", this.limits, "maxTunnelBacklogBytes"));
    }
  }

  addCredit(bytes: number): void {
    this.#credit.release(bytes);
  }

  async read(): Promise<In | undefined> {
    const frame = await this.#inbox.read();
    if (frame !== undefined) this.#ungrantedBytes += this.link.costIn(frame);
    if (this.#ungrantedBytes >= grantBytes) {
      this.link.grant?.(this.#ungrantedBytes);
      this.#ungrantedBytes = 0;
    }
    return frame;
  }

  post(frame: Out): void {
    if (this.link.grant) this.#credit.take(this.link.costOut(frame));
    this.link.post(frame);
  }

  ready(): Promise<void> {
    if (!this.link.congested()) return this.#credit.ready();
    return untilAborted(this.signal, this.link.ready()).then(() => this.#credit.ready());
  }

  /** Fails pending reads and waits, and drops what was not read. */
  fail(reason: VoltError): void {
    this.#inbox.fail(reason);
    this.#credit.fail(reason);
    this.#abort.abort(reason);
  }
}
