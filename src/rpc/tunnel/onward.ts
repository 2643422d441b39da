import type { VoltError } from "../../base/errors.js";
import {
  type InvokeRequest,
  InvokeRequestSchema,
  InvokeResponseSchema,
} from "../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import { decode, encode } from "../codec.js";
import type { Credentials, Exchange } from "../exchange.js";
import { lastFrame } from "./frames.js";
import { MuxExchange, type TargetStream } from "./mux-exchange.js";

/** A tunnel that is for a node or a service's host behind this one, as the Invoke call that a direct caller would have made. */
export class OnwardExchange extends MuxExchange implements Exchange {
  readonly encoding = "binary";
  #first: InvokeRequest | undefined;
  #ended = false;

  constructor(
    stream: TargetStream,
    readonly credentials: Credentials,
    first: InvokeRequest,
    /** Whether to tell the caller that another relay is cheaper. */
    private readonly standby: boolean,
  ) {
    super(stream);
    this.#first = first;
  }

  async read(): Promise<Uint8Array | undefined> {
    const first = this.#first;
    this.#first = undefined;
    const frame = first ?? (await this.stream.read());
    return frame && encode(InvokeRequestSchema, frame);
  }

  post(message: Uint8Array): void {
    if (this.#ended) return;
    const { keyExchange, iv, responsePayload, serverEnd, standby } = decode(InvokeResponseSchema, message);
    this.#ended = serverEnd || responsePayload.case === "status";
    const ownStandby = this.standby && keyExchange !== undefined;
    this.stream.post({ keyExchange, iv, responsePayload, serverEnd: this.#ended, standby: standby || ownStandby });
  }

  end(error?: VoltError): void {
    if (!this.#ended) this.stream.post(lastFrame(error));
    this.#ended = true;
  }
}
