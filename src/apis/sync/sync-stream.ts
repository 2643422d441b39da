import { ByteSemaphore } from "../../base/async/byte-semaphore.js";
import { invalid, toVoltError } from "../../base/errors.js";
import { type Limits, overLimit } from "../../base/limits.js";
import {
  type SyncDocumentRequest,
  type SyncDocumentRequestSchema,
  type SyncDocumentResponseSchema,
  SyncState,
} from "../../gen/tdx/volt_api/volt/v1/sync_api_pb.js";
import { ChunkJoiner, chunksOf } from "../../rpc/chunks.js";
import { messagesOf } from "../../rpc/exchange.js";
import type { StreamCall } from "../../rpc/route.js";
import { DocumentEditor } from "./editor.js";
import { SchemaError } from "./engine/failures.js";
import type { Missing } from "./engine/messages.js";
import { MissingUpdateError, missingUpdateWaitMs } from "./missing-update.js";
import type { OpenDocument } from "./open-document.js";

type SyncCall = StreamCall<typeof SyncDocumentRequestSchema, typeof SyncDocumentResponseSchema>;

const updateOverheadBytes = 256;

/** The conversation of one SyncDocument call, after its `sync_start`. */
export class SyncStream {
  readonly #editor: DocumentEditor;
  readonly #updates = new ChunkJoiner();
  readonly #awareness = new ChunkJoiner();
  readonly #unsaved: ByteSemaphore;
  /** Settles once all saves so far have. A failure aborts the call. */
  #lastSave: Promise<void> = Promise.resolve();
  /** Set once the handshake is over. */
  #forwarding: Promise<void> | undefined;
  #savedCount = 0n;
  #receiptIsQueued = false;
  /** The latest gap that one of its stored updates waits behind. */
  #gap: Missing | undefined;
  #gapTimer: NodeJS.Timeout | undefined;

  constructor(
    private readonly call: SyncCall,
    private readonly document: OpenDocument,
    private readonly options: { readonly readOnly: boolean; readonly acknowledge: boolean },
    private readonly limits: Limits,
  ) {
    this.#editor = new DocumentEditor(call, limits);
    this.#unsaved = new ByteSemaphore(limits.maxUnsavedDocumentBytes);
  }

  async run(clientVector: Uint8Array): Promise<void> {
    try {
      const { diff, stateVector } = await this.document.join(this.#editor, clientVector);
      for (const update of chunksOf(diff)) {
        const vector = update.complete && { stateVector };
        await this.call.send({ syncState: SyncState.SYNCING, update, isReadOnly: this.options.readOnly, ...vector });
      }
      for await (const request of messagesOf(this.call)) await this.#receive(request);
      if (this.#updates.bytes > 0) throw invalid("update", "was cut off before its last chunk");
      await this.#lastSave;
      this.call.signal.throwIfAborted();
    } finally {
      clearTimeout(this.#gapTimer);
      this.document.leave(this.#editor);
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
    if (aware) return this.document.awareness.apply(this.#editor, update);

    if (!this.options.readOnly) await this.#save(update);
    if (this.#forwarding) return;
    await this.#lastSave;
    this.call.signal.throwIfAborted();
    await this.call.send({ syncState: SyncState.DONE, ...(this.options.acknowledge && { saved: this.#savedCount }) });
    this.#forwarding = this.#forward().catch(this.#abort);
  }

  #save(update: Uint8Array): Promise<void> {
    const bytes = update.length + updateOverheadBytes;
    this.#unsaved.take(bytes);
    // A handshake brings all that the editor has, so another would fill no gap in it.
    const onMissing = this.#forwarding && ((missing: Missing): void => this.#expect(missing));
    const saving = this.document
      .save({ kind: "update", update, mayDefer: true }, this.#editor, onMissing)
      .catch(this.#abort)
      .finally(() => this.#unsaved.release(bytes));
    // A deferred update is saved after later ones, and a receipt covers all before it.
    this.#lastSave = Promise.all([this.#lastSave, saving]).then(() => this.#saved());
    return this.#unsaved.ready();
  }

  /** Ends the call unless the missing edit comes soon. The editor would otherwise go on, and nobody would see its edits. */
  #expect(missing: Missing): void {
    this.#gap = missing;
    if (this.#gapTimer || this.call.signal.aborted) return;
    const check = async (): Promise<void> => {
      if (await this.document.inspect((replica) => replica.ask("lacks", missing)))
        throw new MissingUpdateError(missing);
      this.#gapTimer = undefined;
      if (this.#gap && this.#gap !== missing) this.#expect(this.#gap);
    };
    this.#gapTimer = setTimeout(
      () => void (this.call.signal.aborted || check().catch(this.#abort)),
      missingUpdateWaitMs,
    );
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
    if (this.call.signal.aborted) return;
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
