import type * as Y from "yjs";
import { onAbort } from "../base/async/abort.js";
import { Backoff } from "../base/async/backoff.js";
import { Code, permissionDenied, VoltError } from "../base/errors.js";
import { defaultLimits, overLimit } from "../base/limits.js";
import type { SyncAPI } from "../gen/tdx/volt_api/volt/v1/sync_api_pb.js";
import type { DocumentAPI } from "../gen/voltmesh/v1/document_api_pb.js";
import { cancelledBy, type ServiceClient } from "../rpc/service-client.js";
import { DocumentCall, requireOurYjs, type SyncOptions } from "./document-call.js";
import { isEdit } from "./own-edits.js";

/**
 * "offline" tries again by itself. "refused" means that the node will not take an edit; it tries again after the next
 * edit, and twice a minute. "closed" is for good.
 */
export type ProviderStatus = "connecting" | "synced" | "offline" | "refused" | "closed";

export interface ProviderOptions extends SyncOptions {
  /** Whether each subdocument gets a provider once it is loaded. Default: true. */
  readonly subdocuments?: boolean;
  readonly onStatus?: ((status: ProviderStatus, error: VoltError | undefined) => void) | undefined;
}

interface Apis {
  readonly sync: ServiceClient<typeof SyncAPI>;
  readonly documents: ServiceClient<typeof DocumentAPI>;
  /** Aborted when the client closes. */
  readonly closing: AbortSignal;
}

type SubdocumentChanges = Record<"loaded" | "removed", Set<Y.Doc>>;

/** Each refusal makes the node load the document anew. */
const refusedRetryMs = 30_000;
/** Trying again cannot help with these. */
const finalCodes = [
  Code.PermissionDenied,
  Code.Unauthenticated,
  Code.NotFound,
  Code.FailedPrecondition,
  Code.Unimplemented,
];

/** Keeps a Yjs document in sync with a node, across disconnections. Edits wait in the document meanwhile. */
export class DocumentProvider {
  status: ProviderStatus = "connecting";
  /** Why it is offline, refused or closed. */
  error: VoltError | undefined;
  /** While it is refused for a schema, the path that violates it. */
  refusedPath = "";
  /** The node discards its edits. It is known once it has synced. */
  readOnly: boolean;
  readonly #stop = new AbortController();
  readonly #children = new Map<Y.Doc, DocumentProvider>();
  readonly #waiters = new Set<() => void>();
  readonly #running: Promise<void>;
  #call: DocumentCall | undefined;
  /** What the document holds at the start counts as one edit. */
  #edits = 1;
  #savedEdits = 0;
  #refusedEdits = 0;
  #isClosing = false;
  #wake = (): void => {};

  constructor(
    private readonly apis: Apis,
    private readonly synapseId: string,
    readonly doc: Y.Doc,
    private readonly options: ProviderOptions,
    /** The guids of its ancestor documents, and all the providers under the root one. */
    private readonly family = { ancestors: [] as readonly string[], members: new Set<DocumentProvider>() },
  ) {
    requireOurYjs(doc);
    this.readOnly = options.readOnly ?? false;
    doc.on("afterTransaction", this.#onTransaction);
    doc.on("subdocs", this.#onSubdocuments);
    doc.on("destroy", this.#destroy);
    for (const signal of [apis.closing, options.signal]) {
      if (signal)
        onAbort(
          this.#stop.signal,
          onAbort(signal, () => this.#stop.abort(cancelledBy(signal))),
        );
    }
    this.#onSubdocuments({ loaded: new Set([...doc.subdocs].filter((each) => each.shouldLoad)), removed: new Set() });
    this.#running = this.#run();
  }

  /** Whether there are edits, in subdocuments too, that are not known to be on the node's disk. */
  get hasUnsaved(): boolean {
    const isOwn = !this.readOnly && this.#savedEdits < this.#edits;
    return isOwn || [...this.#children.values()].some((child) => child.hasUnsaved);
  }

  /** Resolves when it is in sync with the node. It waits out disconnections, and rejects if refused or closed. */
  synced(): Promise<void> {
    return this.#until(() => this.status === "synced");
  }

  /** Resolves when every edit so far is on the node's disk. It waits and rejects as `synced` does. */
  async saved(): Promise<void> {
    const edits = this.#edits;
    const own = this.#until(() => {
      if (this.#savedEdits >= edits) return true;
      if (this.status !== "synced") return false;
      if (this.readOnly && edits > 1) throw permissionDenied("the document is read-only, so its edits are not saved");
      // A node that sends no receipts confirms the edits by ending the call cleanly.
      if (!this.readOnly && !this.#call?.getsReceipts) this.#call?.end();
      return this.readOnly;
    });
    await Promise.all([own, ...[...this.#children.values()].map((child) => child.saved())]);
  }

  /** Discards the edits that a schema refuses, by resetting each bad path to the node's value. Others are saved. */
  async discardRefused(): Promise<void> {
    const { revertPath } = await import("./revert-path.js");
    for (;;) {
      try {
        return await this.saved();
      } catch (error) {
        if (this.status !== "refused" || !this.refusedPath) throw error;
      }
      const address = { synapseId: this.synapseId, documentId: this.doc.guid };
      if (!(await revertPath(this.apis.documents, address, this.doc, this.refusedPath))) throw this.error;
    }
  }

  /** Stops. If the node is there, it first waits until all edits are on its disk; `hasUnsaved` tells whether they are. */
  async close(): Promise<void> {
    const children = [...this.#children.values()].map((child) => child.close());
    await this.#until(() => this.status !== "connecting").catch(() => {});
    const call = this.status === "synced" ? this.#call : undefined;
    this.#isClosing = true;
    call?.end();
    await call?.closed.catch(() => {});
    this.#destroy();
    await Promise.all([this.#running, ...children]);
  }

  async #run(): Promise<void> {
    const { signal } = this.#stop;
    const backoff = new Backoff({ minRedialMs: 200, maxRedialMs: 5000 });
    while (!signal.aborted) {
      const startMs = performance.now();
      const error = await this.#sync().catch((thrown: unknown) =>
        thrown instanceof VoltError ? thrown : new VoltError(Code.Internal, String(thrown), { cause: thrown }),
      );
      const waitMs = backoff.nextMs(this.status === "synced" ? performance.now() - startMs : 0);
      if (error && (finalCodes.includes(error.code) || error.cause)) this.#stop.abort(error);
      if (signal.aborted || this.#isClosing) break;
      // An edit made since then may have fixed the violation.
      const isRefusal = refuses(error, this.doc);
      const isRefused = isRefusal && this.#refusedEdits === this.#edits;
      this.refusedPath = isRefused ? (this.#call?.refusedPath ?? "") : "";
      this.#setStatus(isRefused ? "refused" : error && !isRefusal ? "offline" : "connecting", error);
      await this.#sleep(this.status === "refused" ? refusedRetryMs : error ? waitMs : 0);
    }
    this.#destroy();
    if (!this.#isClosing) for (const child of this.#children.values()) child.#stop.abort(signal.reason);
    this.family.members.delete(this);
    this.doc.off("afterTransaction", this.#onTransaction);
    this.doc.off("subdocs", this.#onSubdocuments);
    this.doc.off("destroy", this.#destroy);
    this.#setStatus("closed", signal.reason);
  }

  async #sync(): Promise<undefined> {
    const mark = (): number => this.#edits;
    const onSaved = (edits: number): void => {
      this.#savedEdits = edits;
      this.#checkWaiters();
    };
    const options = { ...this.options, signal: this.#stop.signal };
    const call = new DocumentCall(this.apis.sync, this.synapseId, this.doc, options, { mark, onSaved }, this);
    this.#call = call;
    this.#refusedEdits = this.#edits;
    await call.synced;
    this.readOnly = call.readOnly;
    this.#setStatus("synced", undefined);
    await call.closed;
    return undefined;
  }

  #sleep(ms: number): Promise<void> {
    return new Promise((resolve) => {
      const timer = setTimeout(() => this.#wake(), ms);
      const stopListening = onAbort(this.#stop.signal, () => queueMicrotask(() => this.#wake()));
      this.#wake = () => {
        clearTimeout(timer);
        stopListening();
        resolve();
      };
    });
  }

  #setStatus(status: ProviderStatus, error: VoltError | undefined): void {
    const was = this.status;
    const hasChanged = status !== this.status || error?.message !== this.error?.message;
    this.status = status;
    this.error = error;
    if (status !== "refused") this.refusedPath = "";
    // Yjs's own whenSynced and whenLoaded follow this.
    if ((was === "synced") !== (status === "synced")) this.doc.emit("sync", [status === "synced", this.doc]);
    if (hasChanged) this.options.onStatus?.(status, error);
    this.#checkWaiters();
  }

  #until(isDone: () => boolean): Promise<void> {
    return new Promise((resolve, reject) => {
      const check = (): void => {
        try {
          if (isDone()) resolve();
          else if (this.status === "closed" || this.status === "refused") reject(this.error);
          else return void this.#waiters.add(check);
        } catch (error) {
          reject(error);
        }
        this.#waiters.delete(check);
      };
      check();
    });
  }

  #checkWaiters(): void {
    for (const check of this.#waiters) check();
  }

  readonly #onTransaction = (transaction: Y.Transaction): void => {
    if (transaction.origin === this || !isEdit(transaction)) return;
    this.#edits++;
    if (this.status !== "refused") return;
    this.#setStatus("connecting", undefined);
    this.#wake();
  };

  readonly #onSubdocuments = ({ loaded, removed }: SubdocumentChanges): void => {
    if (this.options.subdocuments === false) return;
    for (const doc of removed) {
      void this.#children.get(doc)?.close();
      this.#children.delete(doc);
    }
    const { readOnly = false, readOnlyFallback = false } = this.options;
    const family = { ...this.family, ancestors: [...this.family.ancestors, this.doc.guid] };
    for (const doc of loaded) {
      // A document that holds itself would be loaded without end.
      if (this.#children.has(doc) || removed.has(doc) || family.ancestors.includes(doc.guid)) continue;
      const isFull = family.members.size >= defaultLimits.maxSubdocuments;
      const signal = isFull
        ? AbortSignal.abort(overLimit("too many subdocuments are loaded", defaultLimits, "maxSubdocuments"))
        : undefined;
      const child = new DocumentProvider(
        this.apis,
        this.synapseId,
        doc,
        { readOnly, readOnlyFallback, signal },
        family,
      );
      this.#children.set(doc, child);
      if (!isFull) family.members.add(child);
    }
  };

  readonly #destroy = (): void => this.#stop.abort(new VoltError(Code.Cancelled, "the provider was closed"));
}

function refuses(error: VoltError | undefined, { store }: Y.Doc): boolean {
  // A new handshake fills a gap, unless the document has that gap itself.
  const hasGap = Boolean(store.pendingStructs ?? store.pendingDs);
  return (
    error?.code === Code.InvalidArgument ||
    (hasGap && error?.code === Code.Aborted && error.message.includes("one that the node lacks")) ||
    /maxDocumentUpdateBytes|maxDocumentDepth|maxCheckMs/.test(error?.message ?? "")
  );
}
