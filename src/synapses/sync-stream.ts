import { invalid, toVoltError } from "../errors.js";
import {
  type SyncDocumentRequest,
  type SyncDocumentRequestSchema,
  type SyncDocumentResponseSchema,
  SyncState,
} from "../gen/tdx/volt_api/volt/v1/sync_api_pb.js";
import { type Limits, overLimit } from "../limits.js";
import { onAbort } from "../rpc/abort.js";
import { Budget } from "../rpc/budget.js";
import { ChunkJoiner, chunksOf } from "../rpc/chunks.js";
import { messagesOf } from "../rpc/exchange.js";
import type { StreamCall } from "../rpc/route.js";
import { Editor } from "./editor.js";
import type { Room } from "./room.js";
import { checkUpdate } from "./updates.js";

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

  constructor(
    private readonly call: SyncCall,
    private readonly room: Room,
    private readonly readOnly: boolean,
    private readonly limits: Limits,
  ) {
    this.#editor = new Editor(call, limits);
    this.#unsaved = new Budget(limits.maxUnsavedDocumentBytes);
    onAbort(call.signal, () => this.#editor.backlog.fail(call.signal.reason));
  }

  async run(clientVector: Uint8Array | undefined): Promise<void> {
    try {
      const { diff, stateVector } = await this.room.join(this.#editor, clientVector);
      for (const update of chunksOf(diff)) {
        const vector = update.complete && { stateVector };
        await this.call.send({ syncState: SyncState.SYNCING, update, isReadOnly: this.readOnly, ...vector });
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

    if (!this.readOnly) await this.#save(update);
    if (this.#forwarding) return;
    await this.#lastSave;
    await this.call.send({ syncState: SyncState.DONE });
    this.#forwarding = this.#forward().catch(this.#abort);
  }

  #save(update: Uint8Array): Promise<void> {
    checkUpdate(update);
    const bytes = update.length + updateOverheadBytes;
    this.#unsaved.take(bytes);
    this.#lastSave = this.room
      .save(this.#editor, update)
      .catch(this.#abort)
      .finally(() => this.#unsaved.release(bytes));
    return this.#unsaved.ready();
  }

  async #forward(): Promise<void> {
    for await (const { state, update: whole } of messagesOf(this.#editor.backlog)) {
      for (const update of chunksOf(whole)) await this.call.send({ syncState: state, update });
    }
  }

  readonly #abort = (error: unknown): void => this.call.abort(toVoltError(error));
}
