import * as Y from "yjs";

/** The most edits in one update. Merging more at once costs more for each. */
const maxGathered = 128;

/** Whether Yjs will emit an update for a transaction. */
export function isEdit({ deleteSet, beforeState, afterState }: Y.Transaction): boolean {
  return deleteSet.clients.size > 0 || [...afterState].some(([client, clock]) => beforeState.get(client) !== clock);
}

export interface EditSink {
  /** The transaction origin of the node's edits. */
  readonly origin: unknown;
  /** Numbers the edits so far. */
  mark(): number;
  /** Whether the node is so far behind that the next edit may as well be batched. */
  isBusy(): boolean;
  /** `before` is the document's state without the update. */
  send(update: Uint8Array, mark: number, before: Map<number, number>): void;
}

/**
 * A document's edits, apart from the node's, as V2 updates. Yjs encodes each transaction for whoever listens, and V2 is
 * slow to make. So this listens only for the transactions that it wants, and gathers a burst of them in V1.
 */
export class OwnEdits {
  #gathered: { readonly updates: Uint8Array[]; readonly before: Map<number, number>; mark: number } | undefined;

  constructor(
    private readonly doc: Y.Doc,
    private readonly sink: EditSink,
  ) {
    doc.on("afterTransactionCleanup", this.#choose);
  }

  get hasGathered(): boolean {
    return this.#gathered !== undefined;
  }

  /** Sends what has been gathered. */
  flush(): void {
    const gathered = this.#gathered;
    this.#gathered = undefined;
    if (gathered)
      this.sink.send(Y.convertUpdateFormatV1ToV2(Y.mergeUpdates(gathered.updates)), gathered.mark, gathered.before);
  }

  stop(): void {
    this.doc.off("afterTransactionCleanup", this.#choose);
    this.#listen(undefined);
  }

  /** Runs just before Yjs looks at who listens for updates. */
  readonly #choose = (transaction: Y.Transaction): void => {
    if (transaction.origin === this.sink.origin) this.#listen(undefined);
    else this.#listen(this.sink.isBusy() && fitsV1(transaction) ? "update" : "updateV2");
  };

  #listen(event: "update" | "updateV2" | undefined): void {
    this.doc[event === "update" ? "on" : "off"]("update", this.#gather);
    this.doc[event === "updateV2" ? "on" : "off"]("updateV2", this.#sendAlone);
  }

  readonly #gather = (update: Uint8Array, _origin: unknown, _doc: Y.Doc, { beforeState }: Y.Transaction): void => {
    this.#gathered ??= { updates: [], before: beforeState, mark: 0 };
    this.#gathered.mark = this.sink.mark();
    if (this.#gathered.updates.push(update) >= maxGathered) this.flush();
  };

  readonly #sendAlone = (update: Uint8Array, _origin: unknown, _doc: Y.Doc, { beforeState }: Y.Transaction): void => {
    this.flush();
    this.sink.send(update, this.sink.mark(), beforeState);
  };
}

/** V1 writes formats and embeds as JSON, which would change some values. An update has all from its transaction's start on. */
function fitsV1({ doc, local, beforeState }: Y.Transaction): boolean {
  if (!local) return false;
  for (const [client, structs] of doc.store.clients) {
    const from = beforeState.get(client) ?? 0;
    for (let index = structs.length - 1; index >= 0 && (structs[index] as Y.Item).id.clock >= from; index--) {
      const { content } = structs[index] as Partial<Y.Item>;
      if (content instanceof Y.ContentFormat || content instanceof Y.ContentEmbed) return false;
    }
  }
  return true;
}
