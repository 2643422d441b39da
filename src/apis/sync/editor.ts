import { onAbort } from "../../base/async/abort.js";
import { Queue } from "../../base/async/queue.js";
import { type Limits, messageOverheadBytes, overLimit } from "../../base/limits.js";
import { SyncState } from "../../gen/tdx/volt_api/volt/v1/sync_api_pb.js";
import type { Call } from "../../rpc/route.js";

/** One stream on a document, and what it has yet to be sent. */
export class DocumentEditor {
  /** Not read until the handshake is over: the client would drop it. */
  readonly backlog = new Queue<{ state: SyncState; update: Uint8Array } | "saved">();

  constructor(
    readonly call: Call,
    private readonly limits: Limits,
  ) {
    onAbort(call.signal, () => this.backlog.fail(call.signal.reason));
  }

  deliver(update: Uint8Array, state = SyncState.UPDATE): void {
    if (this.backlog.bytes > this.limits.maxDocumentBacklogBytes) {
      this.call.abort(
        overLimit("the editor fell too far behind", this.limits, "maxDocumentBacklogBytes", "sync again"),
      );
    } else this.backlog.push({ state, update }, update.length + messageOverheadBytes);
  }
}
