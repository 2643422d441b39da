import {
  Awareness,
  applyAwarenessUpdate,
  encodeAwarenessUpdate,
  modifyAwarenessUpdate,
  removeAwarenessStates,
} from "y-protocols/awareness";
import { Doc } from "yjs";
import { invalid } from "../../base/errors.js";
import { type Limits, overLimit } from "../../base/limits.js";
import { SyncState } from "../../gen/tdx/volt_api/volt/v1/sync_api_pb.js";
import type { DocumentEditor } from "./editor.js";

type Changes = Record<"added" | "updated" | "removed", number[]>;

/** Who is in a document, by y-protocols awareness. Nothing of it is stored. */
export class AwarenessStates {
  readonly #awareness = new Awareness(new Doc());
  /** The editors that have sent awareness, with their Yjs client ids. The others would raise an error on it. */
  readonly #clients = new Map<DocumentEditor, Set<number>>();

  constructor(private readonly limits: Limits) {
    this.#awareness.setLocalState(null);
    this.#awareness.on("update", ({ added, updated, removed }: Changes, origin: unknown) => {
      const own = this.#clients.get(origin as DocumentEditor);
      for (const clients of this.#clients.values())
        for (const id of [...added, ...updated, ...removed]) clients.delete(id);
      for (const id of [...added, ...updated]) own?.add(id);
      const update = encodeAwarenessUpdate(this.#awareness, [...added, ...updated, ...removed]);
      for (const editor of this.#clients.keys()) if (editor !== origin) editor.deliver(update, SyncState.AWARENESS);
    });
  }

  apply(editor: DocumentEditor, update: Uint8Array): void {
    try {
      // Reads it to the end first, so that none of a broken update is applied.
      modifyAwarenessUpdate(update, (state) => state);
    } catch {
      throw invalid("update", "is not a y-protocols awareness update");
    }
    if (!this.#clients.has(editor)) {
      this.#clients.set(editor, new Set());
      const present = [...this.#awareness.getStates().keys()];
      if (present.length > 0) editor.deliver(encodeAwarenessUpdate(this.#awareness, present), SyncState.AWARENESS);
    }
    applyAwarenessUpdate(this.#awareness, update, editor);
    const { meta, states } = this.#awareness;
    const { maxAwarenessClients } = this.limits;
    // The clocks of those who have gone would be kept for ever.
    if (meta.size > states.size + maxAwarenessClients)
      for (const id of meta.keys()) if (!states.has(id)) meta.delete(id);
    if ((this.#clients.get(editor)?.size ?? 0) > maxAwarenessClients)
      throw overLimit("the stream has too many awareness clients", this.limits, "maxAwarenessClients");
  }

  leave(editor: DocumentEditor): void {
    const clients = this.#clients.get(editor);
    this.#clients.delete(editor);
    if (clients) removeAwarenessStates(this.#awareness, [...clients], editor);
  }

  close(): void {
    this.#awareness.destroy();
  }
}
