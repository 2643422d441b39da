import type { VoltError } from "../../base/errors.js";
import type { InvokeRequest } from "../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import type { ResponseFrame } from "./frames.js";
import type { MuxStream } from "./mux-stream.js";

export type TargetStream = MuxStream<InvokeRequest, ResponseFrame>;

/** The part of an exchange that delegates to its stream: cancellation and back-pressure. */
export class MuxExchange {
  constructor(protected readonly stream: TargetStream) {}

  get signal(): AbortSignal {
    return this.stream.signal;
  }

  get congested(): boolean {
    return this.stream.congested;
  }

  abort(reason: VoltError): void {
    this.stream.fail(reason);
  }

  ready(): Promise<void> {
    return this.stream.ready();
  }
}
