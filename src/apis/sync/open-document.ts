import { SerialQueue } from "../../base/async/serial-queue.js";
import { failedPrecondition } from "../../base/errors.js";
import type { Core } from "../../core/core.js";
import { AwarenessStates } from "./awareness.js";
import type { DocumentEvents } from "./document-events.js";
import type { DocumentLog } from "./document-log.js";
import type { DocumentEditor } from "./editor.js";
import { errorOf, NoRoomError } from "./engine/failures.js";
import type { Edit, Events, Missing } from "./engine/messages.js";
import type { RemoteReplica, WorkerPool } from "./engine/worker-pool.js";
import { isBlob } from "./metadata.js";
import { describeMissing, MissingUpdateError, missingUpdateWaitMs } from "./missing-update.js";
import type { Metadata } from "./records.js";
import { type PathWatcher, Watchers } from "./watchers.js";

export interface DocumentParts extends Pick<Core, "limits" | "log"> {
  readonly workers: WorkerPool;
  readonly documentEvents: DocumentEvents;
}

interface Unsaved {
  readonly edit: Edit;
  /** The edit's source, which is not sent the edit back. */
  readonly origin: unknown;
  /** Called with the missing edit if the update is stored but stays pending. */
  readonly onMissing: ((missing: Missing) => void) | undefined;
  /** When it is refused, if it is still deferred. */
  deadlineMs?: number;
  resolve(changed: boolean): void;
  reject(error: unknown): void;
}

/** The empty state vector. The difference from it is the whole document as one update. */
export const noState = new Uint8Array();

/**
 * One document with its editors and watchers. Reads and changes run one at a time, and between them the replica
 * equals what is on disk, so nobody ever sees an edit that could be lost.
 */
export class OpenDocument {
  readonly #editors = new Set<DocumentEditor>();
  readonly #watchers: Watchers;
  readonly #queue = new SerialQueue();
  #awareness: AwarenessStates | undefined;
  #replica: RemoteReplica | undefined;
  #isLarge = false;
  #unsaved: Unsaved[] = [];
  /** Updates that came before one which they depend on, each with the timer that refuses it. */
  readonly #deferred = new Map<Unsaved, NodeJS.Timeout>();
  #lastLoggedGap = "";

  constructor(
    private readonly parts: DocumentParts,
    readonly log: DocumentLog,
    /** Unloads the documents that nobody is using. False if there were none. */
    private readonly makeRoom: () => Promise<boolean>,
  ) {
    this.#watchers = new Watchers(parts.limits);
  }

  get awareness(): AwarenessStates {
    this.#awareness ??= new AwarenessStates(this.parts.limits);
    return this.#awareness;
  }

  /** Runs `work` with no edit in between. It must not change the replica. */
  inspect<T>(work: (replica: RemoteReplica) => Promise<T>): Promise<T> {
    return this.#queue.run(async () => work(await this.#loaded()));
  }

  /** What the editor lacks, and what the node has. Every later edit goes to its backlog. */
  join(editor: DocumentEditor, stateVector: Uint8Array): Promise<{ diff: Uint8Array; stateVector: Uint8Array }> {
    return this.inspect(async (replica) => {
      const diff = await replica.ask("difference", stateVector);
      this.#editors.add(editor);
      return { diff, stateVector: await replica.ask("stateVector") };
    });
  }

  leave(editor: DocumentEditor): void {
    this.#editors.delete(editor);
    this.#awareness?.leave(editor);
  }

  /** Gives the watcher what its paths match now, if it wants that, an empty list to confirm, and then every change. */
  watch(watcher: PathWatcher, wantsPresent: boolean, confirm: boolean): Promise<void> {
    return this.inspect(async (replica) => {
      this.#watchers.requireRoom(watcher);
      const present = await replica.ask("present", watcher.paths, wantsPresent);
      this.#watchers.add(watcher);
      watcher.deliver(present);
      if (confirm) watcher.backlog.push([], 0);
    });
  }

  unwatch(watcher: PathWatcher): void {
    this.#watchers.delete(watcher);
  }

  /** Resolves when the edit is on disk, to whether it changed anything. Those that arrive during a save share the next. */
  save(edit: Edit, origin?: unknown, onMissing?: (missing: Missing) => void): Promise<boolean> {
    return new Promise((resolve, reject) => this.#enqueue({ edit, origin, onMissing, resolve, reject }));
  }

  /** `choose` gives the new metadata, or none to keep the old. With `check`, the content must fit it. */
  declare(
    choose: (old: Metadata | undefined) => Metadata | undefined,
    check: boolean,
    origin?: unknown,
  ): Promise<void> {
    return this.#queue.run(async () => {
      const metadata = choose(this.log.record.metadata);
      if (!metadata) return;
      const events = await (await this.#loaded()).ask("declare", metadata.roots, check, this.#watchers.paths);
      // The replica is now ahead of the disk.
      this.#unload();
      await this.log.amend({ metadata });
      this.#watchers.deliver(events);
      this.parts.documentEvents.emit(this.log.synapseId, { documentId: this.log.documentId, origin });
    });
  }

  /** Empty for a document with no content. */
  hash(): Promise<string> {
    return this.#queue.run(async () => {
      const { hasContent, hash: known } = this.log.record;
      if (known || !hasContent) return known ?? "";
      const hash = await (await this.#loaded()).ask("hash");
      // It only saves work, so a full disk must not stop a read.
      await this.log.amend({ hash }).catch(() => {});
      return hash;
    });
  }

  /** Resolves when nothing is left to do. */
  settled(): Promise<void> {
    return this.#queue.settled();
  }

  close(): void {
    this.#awareness?.close();
    void this.#queue.run(() => this.#unload());
  }

  #enqueue(unsaved: Unsaved): void {
    if (this.#unsaved.push(unsaved) === 1) void this.#queue.run(() => this.#saveAll());
  }

  /** Another node can be asked for what is missing, so only an editor's update waits. */
  #defer(unsaved: Unsaved, missing: Missing): void {
    unsaved.deadlineMs ??= performance.now() + missingUpdateWaitMs;
    const refuse = (): void => {
      this.#deferred.delete(unsaved);
      unsaved.reject(new MissingUpdateError(missing));
    };
    if (unsaved.edit.kind === "merge") refuse();
    else this.#deferred.set(unsaved, setTimeout(refuse, Math.max(0, unsaved.deadlineMs - performance.now())));
  }

  #retryDeferred(): void {
    for (const [unsaved, timer] of this.#deferred) {
      clearTimeout(timer);
      this.#enqueue(unsaved);
    }
    this.#deferred.clear();
  }

  #logGap(missing: Missing): void {
    const lacks = describeMissing(missing);
    const { synapseId, documentId } = this.log;
    if (lacks !== this.#lastLoggedGap)
      this.parts.log.warn({ synapseId, documentId, lacks }, "a stored edit does not show until an earlier one arrives");
    this.#lastLoggedGap = lacks;
  }

  async #saveAll(): Promise<void> {
    let waiting = this.#unsaved;
    this.#unsaved = [];
    try {
      if (isBlob(this.log.record.metadata)) waiting = waiting.filter(refuseInBlob);
      while (waiting.length > 0) waiting = await this.#saveSome(waiting);
    } catch (error) {
      this.#unload();
      for (const { reject } of waiting) reject(error);
      return;
    }
    await this.#compact().catch((error: unknown) =>
      this.parts.log.warn({ err: error }, "a document was not compacted"),
    );
  }

  /** Returns those that are left. */
  async #saveSome(waiting: readonly Unsaved[]): Promise<Unsaved[]> {
    const edits = waiting.map(({ edit }) => edit);
    const replica = await this.#loaded(edits.reduce((sum, edit) => sum + sizeOf(edit), 0));
    const { effects, refusal, spoiled } = await replica.ask("apply", edits, this.#watchers.paths);
    if (spoiled) this.#unload();
    const made = effects.map(({ changed, update }, index) => {
      const edit = edits[index] as Edit;
      return changed && "update" in edit ? edit.update : update;
    });
    const updates = made.filter((update) => update !== undefined);
    if (updates.length > 0) await this.log.append(updates);
    for (const [index, { events, released, missing, isDeferred }] of effects.entries()) {
      const unsaved = waiting[index] as Unsaved;
      const update = made[index];
      if (missing && isDeferred) {
        this.#defer(unsaved, missing);
        continue;
      }
      if (missing) {
        this.#logGap(missing);
        unsaved.onMissing?.(missing);
      }
      if (update) {
        this.#passOn(update, events, unsaved.origin);
        this.#retryDeferred();
      }
      // The update's sender may lack the unblocked edits, and no hash has covered them yet.
      if (released) this.parts.documentEvents.emit(this.log.synapseId, { documentId: this.log.documentId });
      unsaved.resolve(update !== undefined);
    }
    const left = waiting.slice(effects.length);
    if (!refusal || (refusal.isForRoom && (await this.makeRoom()))) return left;
    // A stream's later edits build on the refused one.
    const { origin } = left[0] as Unsaved;
    const isRefused = (each: Unsaved, index: number): boolean => index === 0 || (!!origin && each.origin === origin);
    for (const { reject } of left.filter(isRefused)) reject(errorOf(refusal));
    return left.filter((each, index) => !isRefused(each, index));
  }

  #passOn(update: Uint8Array, events: Events, origin: unknown): void {
    for (const editor of this.#editors) if (editor !== origin) editor.deliver(update);
    this.#watchers.deliver(events);
    this.parts.documentEvents.emit(this.log.synapseId, { documentId: this.log.documentId, update, origin });
  }

  async #compact(): Promise<void> {
    if (this.#replica && this.log.isDueForCompaction) await this.log.compact(await this.#replica.ask("snapshot"));
  }

  /** A document moves to the thread for large ones when it is about to become one, and stays while it is in use. */
  async #loaded(comingBytes = 0): Promise<RemoteReplica> {
    const outgrows = (): boolean => this.log.bytes + comingBytes > this.parts.limits.smallDocumentBytes;
    if (this.#replica && !this.#replica.lost && (this.#isLarge || !outgrows())) return this.#replica;
    this.#unload();
    const updates = await this.log.load();
    this.#isLarge = outgrows();
    const replica = this.parts.workers.open(this.#isLarge);
    try {
      await replica.ask("load", updates, this.log.record.metadata?.roots ?? []);
    } catch (error) {
      replica.drop();
      if (error instanceof NoRoomError && (await this.makeRoom())) return this.#loaded(comingBytes);
      throw error;
    }
    this.#replica = replica;
    return replica;
  }

  #unload(): void {
    this.#replica?.drop();
    this.#replica = undefined;
  }
}

function sizeOf(edit: Edit): number {
  if ("update" in edit) return edit.update.length;
  if ("json" in edit) return edit.json.length;
  return "state" in edit ? edit.state.length : 0;
}

function refuseInBlob({ edit, reject }: Unsaved): boolean {
  if (edit.kind === "merge") return true;
  reject(failedPrecondition("the document stands for a blob, and has no roots to edit"));
  return false;
}
