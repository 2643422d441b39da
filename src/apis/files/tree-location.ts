import { create } from "@bufbuild/protobuf";
import { Action } from "../../base/actions.js";
import { Code, failedPrecondition, hasCode, invalid, quote, VoltError } from "../../base/errors.js";
import { hasRole, Kind } from "../../base/kinds.js";
import type { Limits } from "../../base/limits.js";
import { type DeletionParts, deleteResource } from "../../core/resources/deletion.js";
import type { Content, FileStat, ResourceRecord } from "../../core/resources/record.js";
import type { ResourceParts } from "../../core/resources/routes.js";
import { keyOf, lastPart } from "../../core/store/table.js";
import type { Transaction } from "../../core/store/transaction.js";
import { DeleteResourceRequestSchema } from "../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import { ResourceSchema } from "../../gen/tdx/volt_api/volt/v1/volt_pb.js";
import type { Call } from "../../rpc/route.js";
import type { Appends } from "./content/appends.js";
import { holders } from "./content/records.js";
import type { Uploads } from "./content/uploads.js";
import { withExtensionKind } from "./describe.js";
import type {
  Appender,
  Details,
  EntryChange,
  FileEntry,
  FileLocation,
  FileReader,
  ListOptions,
  Upload,
  UploadPlan,
} from "./location.js";
import { openStored, type ReaderParts } from "./stored-file-reader.js";
import { entriesBelow, entryOf, isFolder, noSuchPath, storedEntry, type Walked, walk } from "./tree-entries.js";

export interface TreeParts extends ResourceParts, DeletionParts, ReaderParts {
  readonly uploads: Uploads;
  readonly appends: Appends;
  readonly limits: Limits;
}

type Fields = Pick<ResourceRecord, "kinds" | "content" | "stat">;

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
      freedBytes: () => (replaced && tree.get(store, replaced.id)?.content?.size) ?? 0,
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

  async save({ folder, linkTarget, ...given }: EntryChange): Promise<FileEntry> {
    const changed = (old: Pick<ResourceRecord, "name"> | ResourceRecord): Fields => {
      const exists = "id" in old;
      if (!exists && !folder && linkTarget === undefined) throw noSuchPath(this.#at.rest);
      if (exists && (folder ? !isFolder(old) : linkTarget !== undefined && old.stat?.linkTarget === undefined))
        throw new VoltError(
          Code.AlreadyExists,
          `${quote(old.name)} exists, and is not a ${folder ? "folder" : "link"}`,
        );
      const before: FileStat = (exists && old.stat) || {};
      const stat = {
        mode: given.mode ?? before.mode,
        modifiedMs: given.modifiedMs ?? before.modifiedMs,
        linkTarget: linkTarget ?? before.linkTarget,
      };
      return { kinds: exists ? old.kinds : [folder ? Kind.folder : Kind.symbolicLink], stat };
    };
    return entryOf(await this.parts.store.write((tx) => this.#write(tx, changed)), this.path);
  }

  async remove(): Promise<void> {
    const { record, parentId } = this.#at;
    const { isSpecial, isProtected } = entryOf(record, "");
    if (isSpecial || isProtected || record.disk)
      throw invalid("file_path", "names what is not a file, a link or a plain folder; DeleteResource deletes that");
    const request = create(DeleteResourceRequestSchema, { resourceId: record.id, parentId });
    await this.parts.store.write((tx) => deleteResource(tx, this.parts, this.call.caller, request));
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
    return entryOf(await this.#write(tx, (old) => ({ ...fileFields(old, details), content })), this.path);
  }

  /** Changes the resource, or makes it and the folders above it. Others may have made some of them meanwhile. */
  async #write(
    tx: Transaction,
    fieldsFor: (old: Pick<ResourceRecord, "name"> | ResourceRecord) => Fields,
  ): Promise<ResourceRecord> {
    const { tree, policy, editor } = this.parts;
    const { caller } = this.call;
    const from = tree.resolve(tx, this.#at.record.id, "resource_id");
    let { record, rest } = await walk(tx, this.parts, caller, from, this.#at.rest, true);
    if (record.disk || record.mirrored) throw new VoltError(Code.Aborted, "a folder was linked there meanwhile");
    if (rest.length === 0)
      return tree.update(tx, policy.require(tx, caller, Action.write, record.id, "resource_id"), fieldsFor(record));
    for (const [index, name] of rest.entries()) {
      const { kinds, ...more } = index === rest.length - 1 ? fieldsFor({ name }) : { kinds: [Kind.folder] };
      const resource = create(ResourceSchema, { name });
      const request = { resource, create: true, createInParentId: record.id, purgeAttributes: false };
      record = await editor.save(tx, caller, request, { kinds, record: more });
    }
    return record;
  }

  /** The caller's own files come first, so that no number of other people's can hide them. */
  async #readableHolder({ hash, size }: Content): Promise<ResourceRecord | undefined> {
    const { store, tree, policy, limits } = this.parts;
    const { caller } = this.call;
    const isUsable = (record: ResourceRecord | undefined): boolean =>
      record?.content?.hash === hash &&
      record.content.size === size &&
      policy.permits(store, caller, Action.read, record);
    const replaced = this.#replaced();
    if (isUsable(replaced)) return replaced;
    for (const prefix of [keyOf(hash, caller.principal, ""), keyOf(hash, "")]) {
      for await (const [key] of store.scan(holders, { prefix, limit: limits.maxHoldersTried })) {
        if (isUsable(tree.get(store, lastPart(key)))) return tree.get(store, lastPart(key));
      }
    }
    return undefined;
  }
}

function requireFile(record: ResourceRecord): ResourceRecord {
  const isOther = hasRole(record.kinds, "folder", "other") || record.stat?.linkTarget;
  if (record.content || !isOther) return record;
  throw failedPrecondition(`resource_id: ${quote(record.name)} is not a file (${record.kinds.join(", ")})`);
}

/** What writing to a file changes, besides its content. */
function fileFields(old: Pick<ResourceRecord, "name"> | ResourceRecord, details: Details): Fields {
  const { kinds, stat } = "id" in old ? requireFile(old) : { kinds: [Kind.file], stat: undefined };
  const mode = details.mode ?? stat?.mode;
  return {
    kinds: withExtensionKind(kinds, details.storeName || old.name),
    stat: (mode ?? details.modifiedMs) === undefined ? undefined : { mode, modifiedMs: details.modifiedMs },
  };
}
