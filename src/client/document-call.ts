import type { Awareness } from "y-protocols/awareness";
import * as awarenessProtocol from "y-protocols/awareness";
import * as Y from "yjs";
import { Code, invalid, VoltError } from "../base/errors.js";
import {
  type SyncAPI,
  type SyncDocumentRequestSchema,
  type SyncDocumentResponse,
  type SyncDocumentResponseSchema,
  SyncState,
} from "../gen/tdx/volt_api/volt/v1/sync_api_pb.js";
import { ChunkJoiner, chunksOf } from "../rpc/chunks.js";
import type { CallOptions, ServiceClient, Stream } from "../rpc/service-client.js";
import { OwnEdits } from "./own-edits.js";

export interface SyncOptions extends CallOptions {
  /** Follow the document, and send no edits. */
  readonly readOnly?: boolean;
  /** Do that, rather than fail, without the right to write. */
  readonly readOnlyFallback?: boolean;
  /** Shares its local state, and fills it with the other editors'. */
  readonly awareness?: Awareness | undefined;
}

/** A Yjs document that is being kept in step with a node. */
export interface DocumentSync {
  /** Stops syncing, and resolves when every edit so far is on the node's disk. */
  close(): Promise<void>;
  /** Settles when syncing stops: after `close`, or with the error that broke it. Sync again to catch up. */
  readonly closed: Promise<void>;
}

type SyncStream = Stream<typeof SyncDocumentRequestSchema, typeof SyncDocumentResponseSchema>;
type AwarenessChanges = Record<"added" | "updated" | "removed", number[]>;

/** With this many unsaved, further edits wait for a receipt and are then merged. Typing does not reach it. */
const maxUnsavedUpdates = 3;
/** An edit that follows an unsaved one so soon comes from a program, and waits too. */
const burstMs = 5;

/** A document from another copy of Yjs would accept every update, and then read as empty. */
export function requireOurYjs(doc: Y.Doc): void {
  if (!(doc instanceof Y.Doc))
    throw invalid("doc", "comes from another copy of yjs than voltmesh's; install so that both share one");
}

/** One SyncDocument call. */
export class DocumentCall {
  /** Resolves when each side has all that the other had, and the node has it on disk. */
  readonly synced: Promise<void>;
  readonly closed: Promise<void>;
  readOnly: boolean;
  /** Where an edit broke a schema, once the call has failed for that. */
  refusedPath = "";
  /** Whether the node tells when updates are on disk. One of the first release does not. */
  getsReceipts = false;
  #stream: SyncStream | undefined;
  #edits: OwnEdits | undefined;
  readonly #joiners = { update: new ChunkJoiner(), awareness: new ChunkJoiner() };
  /** For each update that is not on disk yet, the `mark` from when it was sent. */
  #marks: number[] = [];
  #savedCount = 0;
  #sentMs = 0;
  #flushTimer: ReturnType<typeof setTimeout> | undefined;
  #hasEnded = false;
  /** While the link is slow, edits are not queued. They go later, as the difference from this state. */
  #heldFrom: Uint8Array | undefined;
  /** The pending structs, which wait in the document for a missing update, as last sent to the node. */
  #sentPending: Uint8Array | undefined;

  constructor(
    api: ServiceClient<typeof SyncAPI>,
    synapseId: string,
    private readonly doc: Y.Doc,
    private readonly options: SyncOptions,
    /** `mark` numbers the edits so far, and `onSaved` is called with that number once they are on disk. */
    private readonly receipts = { mark: (): number => 0, onSaved(_mark: number): void {} },
    /** What the node's edits carry as their transaction's origin. */
    private readonly origin: object = {},
  ) {
    this.readOnly = options.readOnly ?? false;
    this.synced = this.#handshake(api, synapseId);
    this.closed = this.synced.then(() => this.#follow()).finally(() => this.#stop());
    this.closed.catch(() => {});
  }

  /** The call ends once all that was edited so far is on disk. */
  end(): void {
    this.#hasEnded = true;
    this.#edits?.stop();
    this.#edits?.flush();
    this.#sendHeld();
    this.#stream?.end();
  }

  async #handshake(api: ServiceClient<typeof SyncAPI>, databaseId: string): Promise<void> {
    const { doc, readOnly } = this;
    const { signal, readOnlyFallback, awareness } = this.options;
    this.#stream = await api.syncDocument({ signal });
    const start = { databaseId, documentId: doc.guid, stateVector: Y.encodeStateVector(doc) };
    this.#stream.post({
      payload: { case: "syncStart", value: { ...start, readOnly, readOnlyFallback, acknowledge: true } },
    });
    let response = await this.#next();
    while (!response.update?.complete) response = await this.#next();
    this.readOnly ||= response.isReadOnly;
    this.#sendEdits(
      SyncState.DONE,
      Y.encodeStateAsUpdateV2(this.readOnly ? new Y.Doc() : doc, Uint8Array.from(response.stateVector)),
    );
    if (!this.readOnly) this.#followEdits();
    while (response.syncState !== SyncState.DONE) response = await this.#next();
    this.getsReceipts = response.saved > 0n;
    if (!this.getsReceipts) this.#onSavedCount(1);
    if (!awareness) return;
    awareness.on("update", this.#onAwareness);
    // The others have marked the state's last clock as gone, so it needs a new one.
    awareness.setLocalState(awareness.getLocalState());
  }

  async #follow(): Promise<void> {
    while (await this.#read());
    this.#onSavedCount(this.#savedCount + this.#marks.length);
  }

  async #next(): Promise<SyncDocumentResponse> {
    const response = await this.#read();
    if (!response) throw new VoltError(Code.Aborted, "the node ended the call before the document was in step");
    return response;
  }

  async #read(): Promise<SyncDocumentResponse | undefined> {
    const response = await this.#stream?.read();
    if (!response) return undefined;
    const { update: piece, syncState, saved, refusedPath } = response;
    const { awareness } = this.options;
    const isAwareness = syncState === SyncState.AWARENESS;
    const update = piece && this.#joiners[isAwareness ? "awareness" : "update"].add(piece);
    if (update && !isAwareness) this.#apply(update);
    else if (update && awareness) awarenessProtocol.applyAwarenessUpdate(awareness, update, this.origin);
    this.refusedPath ||= refusedPath;
    this.#onSavedCount(Number(saved));
    if (this.#marks.length < maxUnsavedUpdates) this.#flushWhenDue();
    return response;
  }

  /** A burst goes as one update every `burstMs`, however fast the node saves. Each update costs far more than an edit. */
  #flushWhenDue(): void {
    if (!this.#edits?.hasGathered || this.#flushTimer) return;
    const waitMs = this.#sentMs + burstMs - performance.now();
    const flush = (): void => {
      this.#flushTimer = undefined;
      this.#edits?.flush();
    };
    if (waitMs > 0) this.#flushTimer = setTimeout(flush, waitMs);
    else flush();
  }

  /** The node's update can unblock pending ones. Those get its origin, but the node may lack them, so send them. */
  #apply(update: Uint8Array): void {
    const { doc } = this;
    const pendingBytes = (): number =>
      (doc.store.pendingStructs?.update.length ?? 0) + (doc.store.pendingDs?.length ?? 0);
    const bytesBefore = pendingBytes();
    const stateBefore = bytesBefore > 0 && this.#edits && Y.encodeStateVector(doc);
    Y.applyUpdateV2(doc, update, this.origin);
    if (!stateBefore || pendingBytes() === bytesBefore || this.#hasEnded) return;
    this.#edits?.flush();
    if (!this.#heldFrom) this.#sendEdits(SyncState.UPDATE, Y.encodeStateAsUpdateV2(doc, stateBefore));
  }

  /**
   * When an update depends on a missing one, Yjs applies and emits only its deletions. Sending the pending structs too
   * shows the node the gap, so that it does not delete a value whose replacement it cannot have.
   */
  #withPending(update: Uint8Array): Uint8Array {
    const pending = this.doc.store.pendingStructs?.update;
    const isNew = pending && pending !== this.#sentPending;
    this.#sentPending = pending;
    return isNew ? Y.mergeUpdatesV2([update, pending]) : update;
  }

  #onSavedCount(saved: number): void {
    const mark = this.#marks.splice(0, saved - this.#savedCount).at(-1);
    this.#savedCount = Math.max(saved, this.#savedCount);
    if (mark !== undefined && !this.readOnly) this.receipts.onSaved(mark);
  }

  #followEdits(): void {
    this.#edits = new OwnEdits(this.doc, {
      origin: this.origin,
      mark: this.receipts.mark,
      isBusy: () =>
        this.#flushTimer !== undefined ||
        (this.getsReceipts &&
          this.#marks.length >= (performance.now() - this.#sentMs < burstMs ? 1 : maxUnsavedUpdates)),
      send: (update, mark, before) => {
        if (this.#heldFrom) return;
        if (!this.#stream?.congested) return this.#sendEdits(SyncState.UPDATE, this.#withPending(update), mark);
        this.#heldFrom = Y.encodeStateVector(before);
        this.#stream.ready().then(
          () => this.#sendHeld(),
          () => {},
        );
      },
    });
  }

  #sendHeld(): void {
    const from = this.#heldFrom;
    this.#heldFrom = undefined;
    if (from) this.#sendEdits(SyncState.UPDATE, Y.encodeStateAsUpdateV2(this.doc, from));
  }

  #sendEdits(syncState: SyncState, update: Uint8Array, mark = this.receipts.mark()): void {
    this.#marks.push(mark);
    this.#sentMs = performance.now();
    this.#post(syncState, update);
  }

  readonly #onAwareness = ({ added, updated, removed }: AwarenessChanges): void => {
    const awareness = this.options.awareness as Awareness;
    // Send only the local state. Otherwise peers that merely timed out here would be announced as gone.
    if ([...added, ...updated, ...removed].includes(awareness.clientID))
      this.#post(SyncState.AWARENESS, awarenessProtocol.encodeAwarenessUpdate(awareness, [awareness.clientID]));
  };

  #post(syncState: SyncState, update: Uint8Array): void {
    for (const value of chunksOf(update)) this.#stream?.post({ payload: { case: "update", value }, syncState });
  }

  #stop(): void {
    const { awareness } = this.options;
    clearTimeout(this.#flushTimer);
    this.#edits?.stop();
    this.#stream?.cancel();
    if (!awareness) return;
    awareness.off("update", this.#onAwareness);
    const others = [...awareness.getStates().keys()].filter((id) => id !== awareness.clientID);
    awarenessProtocol.removeAwarenessStates(awareness, others, this.origin);
    // Otherwise their states, which have the same clocks after a reconnection, would be ignored as stale.
    for (const id of others) awareness.meta.delete(id);
  }
}
