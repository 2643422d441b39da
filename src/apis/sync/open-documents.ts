import { invalid } from "../../base/errors.js";
import { documentKinds, holdsDocuments, Kind } from "../../base/kinds.js";
import type { Core } from "../../core/core.js";
import type { Change } from "../../core/resources/tree.js";
import { keyOf } from "../../core/store/table.js";
import type { Transaction } from "../../core/store/transaction.js";
import { copyDocuments, DocumentLog, deleteDocuments } from "./document-log.js";
import { type DocumentParts, OpenDocument } from "./open-document.js";
import { addDocumentUsage, documentUsage } from "./usage.js";

interface Entry {
  readonly document: OpenDocument;
  users: number;
  idleTimer?: NodeJS.Timeout;
}

/** The documents in memory. Each is loaded once, and unloaded when it has been idle for a while. */
export class OpenDocuments {
  readonly #entries = new Map<string, Entry>();

  constructor(private readonly parts: DocumentParts & Pick<Core, "store" | "tree" | "quotas">) {
    parts.tree.onChange((tx, change) => this.#follow(tx, change), documentKinds);
  }

  /** Keeps the document loaded until `work`, and every save that it began, has finished. */
  async use<T>(synapseId: string, documentId: string, work: (document: OpenDocument) => Promise<T>): Promise<T> {
    const key = keyOf(synapseId, documentId);
    const isCurrent = (): boolean => this.#entries.get(key) === entry;
    const entry: Entry = this.#entries.get(key) ?? {
      document: new OpenDocument(this.parts, new DocumentLog(this.parts, synapseId, documentId, isCurrent), () =>
        this.#unloadIdle(),
      ),
      users: 0,
    };
    this.#entries.set(key, entry);
    clearTimeout(entry.idleTimer);
    entry.users++;
    try {
      return await work(entry.document);
    } finally {
      void entry.document.settled().then(() => {
        if (--entry.users > 0) return;
        if (!isCurrent()) entry.document.close();
        else entry.idleTimer = setTimeout(() => this.#unload(key, entry), this.parts.limits.documentIdleMs);
      });
    }
  }

  async close(): Promise<void> {
    await Promise.all([...this.#entries.values()].map(({ document }) => document.settled()));
    for (const [key, entry] of this.#entries) this.#unload(key, entry);
  }

  async #unloadIdle(): Promise<boolean> {
    const idle = [...this.#entries].filter(([, { users }]) => users === 0);
    for (const [key, entry] of idle) this.#unload(key, entry);
    await Promise.all(idle.map(([, { document }]) => document.settled()));
    return idle.length > 0;
  }

  #unload(key: string, entry: Entry): void {
    clearTimeout(entry.idleTimer);
    entry.document.close();
    this.#entries.delete(key);
  }

  async #follow(tx: Transaction, { before, after, source }: Change): Promise<void> {
    const { quotas, limits } = this.parts;
    if (source && after && holdsDocuments(source.kinds)) {
      const copiedBytes = tx.get(documentUsage, source.id) ?? 0;
      quotas.charge(tx, after.owner, copiedBytes);
      addDocumentUsage(tx, after.id, undefined, copiedBytes);
      await copyDocuments(tx, source.id, after.id, limits);
    }
    if (!before || !holdsDocuments(before.kinds)) return;
    quotas.transfer(tx, before, after, tx.get(documentUsage, before.id) ?? 0);
    if (after) {
      if (holdsDocuments(after.kinds)) return;
      throw invalid("resource.kind", `must keep ${Kind.syncDatabase}; delete the resource to drop its documents`);
    }
    tx.delete(documentUsage, before.id);
    await deleteDocuments(tx, before.id);
    tx.afterCommit(() => {
      for (const [key, entry] of this.#entries)
        if (entry.document.log.synapseId === before.id) this.#unload(key, entry);
    });
  }
}
