import * as Y from "yjs";
import { Turns } from "../turns.js";
import type { DocumentLog } from "./document-log.js";
import type { Editor } from "./editor.js";
import { Presence } from "./presence.js";
import { applyUpdate, badUpdate } from "./updates.js";

interface Edit {
  readonly editor: Editor;
  readonly update: Uint8Array;
  resolve(): void;
  reject(error: unknown): void;
}

/**
 * One loaded document and its editors. Joins and saves take turns, and between turns the document in memory
 * is exactly what is on disk, so nobody ever sees an edit that could be lost.
 */
export class Room {
  readonly presence = new Presence();
  readonly #editors = new Set<Editor>();
  #doc: Y.Doc | undefined;
  #unsaved: Edit[] = [];
  readonly #turns = new Turns();

  constructor(private readonly log: DocumentLog) {}

  /** What the editor lacks, and what the node has. Every later edit goes to its backlog. */
  join(editor: Editor, stateVector: Uint8Array | undefined): Promise<{ diff: Uint8Array; stateVector: Uint8Array }> {
    return this.#turns.take(async () => {
      const doc = await this.#loaded();
      this.#editors.add(editor);
      return { diff: Y.encodeStateAsUpdateV2(doc, stateVector), stateVector: Y.encodeStateVector(doc) };
    });
  }

  leave(editor: Editor): void {
    this.#editors.delete(editor);
    this.presence.leave(editor);
  }

  /** Resolves when the update is on disk. Those that arrive during a save share the next. */
  save(editor: Editor, update: Uint8Array): Promise<void> {
    return new Promise((resolve, reject) => {
      if (this.#unsaved.push({ editor, update, resolve, reject }) === 1) void this.#turns.take(() => this.#saveAll());
    });
  }

  /** Resolves when no join or save is left. */
  settled(): Promise<void> {
    return this.#turns.settled();
  }

  async #saveAll(): Promise<void> {
    const edits = this.#unsaved;
    this.#unsaved = [];
    try {
      const news = await this.#apply(edits);
      if (news.length > 0)
        await this.log.append(
          news.map(({ update }) => update),
          await this.#loaded(),
        );
      for (const { editor: author, update } of news) {
        for (const editor of this.#editors) if (editor !== author) editor.deliver(update);
      }
      for (const edit of edits) edit.resolve();
    } catch (error) {
      this.#doc = undefined;
      for (const edit of edits) edit.reject(error);
    }
  }

  /** Returns the edits that changed the document. */
  async #apply(edits: readonly Edit[]): Promise<Edit[]> {
    const doc = await this.#loaded();
    const news: Edit[] = [];
    for (const [index, edit] of edits.entries()) {
      try {
        if (applyUpdate(doc, edit.update)) news.push(edit);
      } catch {
        // Yjs cannot undo half an update, so start again from disk, without it and without what builds on it.
        this.#doc = undefined;
        const refused = (other: Edit, at: number): boolean => at >= index && other.editor === edit.editor;
        for (const other of edits.filter(refused)) other.reject(badUpdate());
        return this.#apply(edits.filter((other, at) => !refused(other, at)));
      }
    }
    return news;
  }

  async #loaded(): Promise<Y.Doc> {
    this.#doc ??= await this.log.load();
    return this.#doc;
  }
}
