import { onAbort } from "../../base/async/abort.js";

/** Something in a synapse that has changed on disk. */
export type DocumentEvent =
  /** Without `update`, it is the document's metadata or state. */
  | { readonly documentId: string; readonly update?: Uint8Array; readonly origin?: unknown }
  | { readonly blobHash: string };

/** Tells those who follow a whole synapse what happens in it. */
export class DocumentEvents {
  readonly #listeners = new Map<string, Set<(event: DocumentEvent) => void>>();

  follow(synapseId: string, signal: AbortSignal, listener: (event: DocumentEvent) => void): void {
    const listeners = this.#listeners.get(synapseId) ?? new Set();
    this.#listeners.set(synapseId, listeners.add(listener));
    onAbort(signal, () => listeners.delete(listener) && listeners.size === 0 && this.#listeners.delete(synapseId));
  }

  emit(synapseId: string, event: DocumentEvent): void {
    for (const listener of this.#listeners.get(synapseId) ?? []) listener(event);
  }
}
