import { invalid, toVoltError } from "../errors.js";
import {
  type SyncDocumentRequest,
  type SyncDocumentRequestSchema,
  type SyncDocumentResponseSchema,
  SyncState,
} from "../gen/tdx/volt_api/volt/v1/sync_api_pb.js";
import { type Limits, overLimit } from "../limits.js";
import { Budget } from "../rpc/budget.js";
import { ChunkJoiner, chunksOf } from "../rpc/chunks.js";
import { messagesOf } from "../rpc/exchange.js";
import type { StreamCall } from "../rpc/route.js";
import { Editor } from "./editor.js";
import { SchemaError } from "./engine/failures.js";
import type { Room } from "./room.js";

type SyncCall = StreamCall<typeof SyncDocumentRequestSchema, typeof SyncDocumentResponseSchema>;

const updateOverheadBytes = 256;

/** The conversation of one SyncDocument call, after its `sync_start`. */
export class SyncStream {
  readonly #editor: Editor;
  readonly #updates = new ChunkJoiner();
  readonly #awareness = new ChunkJoiner();
  readonly #unsaved: Budget;
  /** Saves finish in order, so waiting for the last is waiting for all. A failure aborts the call. */
  #lastSave: Promise<void> = Promise.resolve();
  /** Set once the handshake is over. */
  #forwarding: Promise<void> | undefined;
  #savedCount = 0n;
  #receiptIsQueued = false;

  constructor(
    private readonly call: SyncCall,
    private readonly room: Room,
    private readonly options: { readonly readOnly: boolean; readonly acknowledge: boolean },
    private readonly limits: Limits,
  ) {
    this.#editor = new Editor(call, limits);
    this.#unsaved = new Budget(limits.maxUnsavedDocumentBytes);
  }

  async run(clientVector: Uint8Array): Promise<void> {
    try {
      const { diff, stateVector } = await this.room.join(this.#editor, clientVector);
      for (const update of chunksOf(diff)) {
        const vector = update.complete && { stateVector };
        await this.call.send({ syncState: SyncState.SYNCING, update, isReadOnly: this.options.readOnly, ...vector });
      }
      for await (const request of messagesOf(this.call)) await this.#receive(request);
      if (this.#updates.bytes > 0) throw invalid("update", "was cut off before its last chunk");
      await this.#lastSave;
      this.call.signal.throwIfAborted();
    } finally {
      this.room.leave(this.#editor);
    }
  }

  async #receive({ payload, syncState }: SyncDocumentRequest): Promise<void> {
    if (payload.case !== "update") throw invalid("update", "is required in each message after sync_start");
    const aware = syncState === SyncState.AWARENESS;
    const expected = this.#forwarding ? SyncState.UPDATE : SyncState.DONE;
    if (!aware && syncState !== expected)
      throw invalid("sync_state", `must be SYNC_STATE_${SyncState[expected]} at this step`);

    const [joiner, limit] = aware
      ? ([this.#awareness, "maxAwarenessBytes"] as const)
      : ([this.#updates, "maxDocumentUpdateBytes"] as const);
    if (joiner.bytes + payload.value.chunk.length > this.limits[limit])
      throw overLimit("update is too large", this.limits, limit);
    const update = joiner.add(payload.value);
    if (!update) return;
    if (aware) return this.room.presence.apply(this.#editor, update);

    if (!this.options.readOnly) await this.#save(update);
    if (this.#forwarding) return;
    await this.#lastSave;
    await this.call.send({ syncState: SyncState.DONE, ...(this.options.acknowledge && { saved: this.#savedCount }) });
    this.#forwarding = this.#forward().catch(this.#abort);
  }

  #save(update: Uint8Array): Promise<void> {
    const bytes = update.length + updateOverheadBytes;
    this.#unsaved.take(bytes);
    this.#lastSave = this.room
      .save({ kind: "update", update }, this.#editor)
      .then(() => this.#saved(), this.#abort)
      .finally(() => this.#unsaved.release(bytes));
    return this.#unsaved.ready();
  }

  async #forward(): Promise<void> {
    for await (const next of messagesOf(this.#editor.backlog)) {
      if (next === "saved") {
        this.#receiptIsQueued = false;
        await this.call.send({ syncState: SyncState.UPDATE, saved: this.#savedCount });
      } else for (const update of chunksOf(next.update)) await this.call.send({ syncState: next.state, update });
    }
  }

  #saved(): void {
    this.#savedCount++;
    if (!this.options.acknowledge || !this.#forwarding || this.#receiptIsQueued) return;
    this.#receiptIsQueued = true;
    this.#editor.backlog.push("saved", 0);
  }

  readonly #abort = (error: unknown): void => {
    if (error instanceof SchemaError && this.options.acknowledge && !this.call.signal.aborted)
      this.call.post({ refusedPath: error.path });
    this.call.abort(toVoltError(error));
  };
}
