import { Action } from "../../base/actions.js";
import { Code, failedPrecondition, hasCode, quote, VoltError } from "../../base/errors.js";
import { hasRole } from "../../base/kinds.js";
import type { Limits } from "../../base/limits.js";
import type { Content, ResourceRecord } from "../../core/resources/record.js";
import { keyOf } from "../../core/store/table.js";
import type { Transaction } from "../../core/store/transaction.js";
import type { Call } from "../../rpc/route.js";
import type { Appends } from "./content/appends.js";
import type { Uploads } from "./content/uploads.js";
import { entryFields, type Fields, fileFields, type Present, requireFile } from "./entry-fields.js";
import type {
  Appender,
  Details,
  EntryChange,
  FileEntry,
  FileLocation,
  FileReader,
  Guard,
  ListOptions,
  Upload,
  UploadPlan,
} from "./location.js";
import { isReadableHolder, readableHolder } from "./readable-holder.js";
import { openStored, type ReaderParts } from "./stored-file-reader.js";
import { entriesBelow, entryOf, storedEntry, type Walked } from "./tree-entries.js";
import { TreeWriter, type WriterParts } from "./tree-writer.js";

export interface TreeParts extends WriterParts, ReaderParts {
  readonly uploads: Uploads;
  readonly appends: Appends;
  readonly limits: Limits;
}

/** A resource that the node stores, or a name below one that is still to be made. */
export class TreeLocation implements FileLocation {
  /** Moves down to the file, once an appender has made it. */
  #at: Walked;

  constructor(
    private readonly parts: TreeParts,
    private readonly call: Call,
    walked: Walked,
    private readonly path: string,
  ) {
    this.#at = walked;
  }

  async describe(): Promise<FileEntry> {
    return storedEntry(this.parts, this.#current(), this.path);
  }

  async *list(options: ListOptions): AsyncIterable<FileEntry> {
    const record = this.#current();
    if (record.content || hasRole(record.kinds, "file"))
      throw failedPrecondition(`${quote(record.name)} is not a folder`);
    yield* entriesBelow(this.parts, this.call, entryOf(record, this.path), options);
  }

  open(): Promise<FileReader> {
    return openStored(this.parts, requireFile(this.#current()), this.path, this.call);
  }

  async adopt(wanted: Content, details: Details): Promise<FileEntry | undefined> {
    const { store, tree, policy, contents } = this.parts;
    this.#replaced();
    const holder = await this.#readableHolder(wanted);
    if (!holder?.content) return undefined;
    const { hash, size, file } = holder.content;
    try {
      // Uploading a file again is how damage is repaired.
      for await (const _ of contents.read(holder.content, this.call.signal));
    } catch (error) {
      if (hasCode(error, Code.DataLoss)) return undefined;
      throw error;
    }
    return store.write(async (tx) => {
      const still = tree.get(tx, holder.id);
      if (still?.content?.hash !== hash || still.content.file !== file) return undefined;
      if (!policy.permits(tx, this.call.caller, Action.read, still)) return undefined;
      return this.#setContent(tx, { hash, size, file }, details);
    });
  }

  upload(plan: UploadPlan): Promise<Upload> {
    const { store, tree, contents, uploads } = this.parts;
    const { record, rest } = this.#at;
    const replaced = this.#replaced();
    const charge = {
      payer: replaced?.owner ?? this.call.caller.principal,
      target: replaced?.id,
      freedBytes: () => (replaced && !plan.guard?.keepMs ? (tree.get(store, replaced.id)?.content?.size ?? 0) : 0),
    };
    return uploads.begin(
      this.call,
      {
        id: keyOf(record.id, ...rest),
        charge,
        commit: (staged, content) => contents.save(staged, content, (tx) => this.#setContent(tx, content, plan)),
      },
      plan,
    );
  }

  async append(truncate: boolean, details: Details): Promise<Appender> {
    const { store, policy, appends } = this.parts;
    const { call } = this;
    const record = this.#replaced() ?? (await store.write((tx) => this.#write(tx, (old) => fileFields(old, details))));
    this.#at = { record, parentId: undefined, rest: [] };
    const appender = await appends.open(record.id, truncate, {
      signal: call.signal,
      evict: () => call.abort(new VoltError(Code.Aborted, "another call has begun to append")),
      amend: (tx) => fileFields(policy.require(tx, call.caller, Action.write, record.id, "resource_id"), details),
    });
    // Or an idle writer would keep its file plain for as long as it stayed.
    call.hold(appender.requireEncryptedIfOn);
    return appender;
  }

  async save(change: EntryChange): Promise<FileEntry> {
    const changed = (old: Present): Fields => entryFields(old, change, this.#at.rest);
    return entryOf(await this.parts.store.write((tx) => this.#write(tx, changed)), this.path);
  }

  async remove(guard?: Guard): Promise<void> {
    await this.parts.store.write(async (tx) => {
      const writer = new TreeWriter(tx, this.parts, this.call.caller);
      await writer.remove(guard ? await writer.walkGuarded(guard) : this.#at, guard);
    });
  }

  #current(): ResourceRecord {
    return this.parts.tree.resolve(this.parts.store, this.#at.record.id, "resource_id");
  }

  /** The file that a write would replace, if there is one. */
  #replaced(): ResourceRecord | undefined {
    return this.#at.rest.length === 0 ? requireFile(this.#current()) : undefined;
  }

  async #setContent(tx: Transaction, content: Content, details: Details): Promise<FileEntry> {
    this.call.signal.throwIfAborted();
    return entryOf(
      await this.#write(tx, (old) => ({ ...fileFields(old, details), content }), details.guard),
      this.path,
    );
  }

  /** Others may have made some of the folders meanwhile, or moved the file from the path that a guard is about. */
  async #write(tx: Transaction, fieldsFor: (old: Present) => Fields, guard?: Guard): Promise<ResourceRecord> {
    const writer = new TreeWriter(tx, this.parts, this.call.caller);
    const walked = await (guard ? writer.walkGuarded(guard) : writer.walk(this.#at.record.id, this.#at.rest));
    return writer.write(walked, fieldsFor, guard);
  }

  async #readableHolder({ hash, size }: Content): Promise<ResourceRecord | undefined> {
    const { parts } = this;
    const { caller } = this.call;
    const replaced = this.#replaced();
    const holder = isReadableHolder(parts, caller, hash, replaced)
      ? replaced
      : await readableHolder(parts, caller, hash);
    return holder?.content?.size === size ? holder : undefined;
  }
}
