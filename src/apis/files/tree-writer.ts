import { create } from "@bufbuild/protobuf";
import { Action } from "../../base/actions.js";
import { Code, invalid, permissionDenied, quote, VoltError } from "../../base/errors.js";
import { hasRole, Kind } from "../../base/kinds.js";
import type { Limits } from "../../base/limits.js";
import { checkName } from "../../base/names.js";
import { type DeletionParts, deleteResource } from "../../core/resources/deletion.js";
import { Placement } from "../../core/resources/placement.js";
import type { ResourceRecord } from "../../core/resources/record.js";
import type { ResourceParts } from "../../core/resources/routes.js";
import type { Transaction } from "../../core/store/transaction.js";
import { DeleteResourceRequestSchema, MoveResourceRequestSchema } from "../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import { ResourceSchema } from "../../gen/tdx/volt_api/volt/v1/volt_pb.js";
import type { Caller } from "../../rpc/route.js";
import { withExtensionKind } from "./describe.js";
import { entryFields, type Fields, type Present } from "./entry-fields.js";
import type { Guard } from "./location.js";
import { entryOf, noSuchPath, versionOf, type Walked, walk } from "./tree-entries.js";
import type { FileVersions } from "./versions/versions.js";

export interface WriterParts extends ResourceParts, DeletionParts {
  readonly versions: FileVersions;
  readonly limits: Limits;
}

/** Changes stored files and folders by path, in one transaction and on one caller's behalf. */
export class TreeWriter {
  constructor(
    private readonly tx: Transaction,
    private readonly parts: WriterParts,
    private readonly caller: Caller,
  ) {}

  async walk(fromId: string, names: readonly string[]): Promise<Walked> {
    const { tx, parts } = this;
    const walked = await walk(tx, parts, this.caller, parts.tree.resolve(tx, fromId, "resource_id"), names, true);
    if (walked.record.disk || walked.record.mirrored)
      throw new VoltError(Code.Aborted, "a folder was linked there meanwhile");
    return walked;
  }

  /** Throws unless the path has the version that the guard asks for. `from` is a folder on it, so many names down. */
  async walkGuarded({ topId, names, ifVersion }: Guard, from = { id: topId, depth: 0 }): Promise<Walked> {
    const { tx, parts, caller } = this;
    const walked = await this.walk(from.id, names.slice(from.depth));
    if (ifVersion === undefined) return walked;
    const { record, rest } = walked;
    // Or a condition would tell what a file holds.
    if (rest.length === 0 && !parts.policy.permits(tx, caller, Action.read, record))
      throw this.#refusal(Action.read, names);
    if ((rest.length > 0 ? "" : versionOf(tx, parts.tree, record)) === ifVersion) return walked;
    throw new VoltError(Code.Aborted, `${quote(names.join("/"))} has changed on the node meanwhile`);
  }

  /** Changes the resource, or makes it and the folders above it. */
  async write(
    { record: found, rest }: Walked,
    fieldsFor: (old: Present) => Fields,
    guard?: Guard,
  ): Promise<ResourceRecord> {
    const { tx, caller } = this;
    const { tree, policy, editor, versions } = this.parts;
    const needed = rest.length === 0 ? Action.write : Action.create;
    if (guard && !policy.permits(tx, caller, needed, found)) throw this.#refusal(needed, guard.names);
    if (rest.length === 0) {
      const after = await tree.update(
        tx,
        policy.require(tx, caller, Action.write, found.id, "resource_id"),
        fieldsFor(found),
      );
      if (guard && found.content?.hash !== after.content?.hash) await versions.keep(tx, caller, guard, found, false);
      return after;
    }
    let record = found;
    for (const [index, name] of rest.entries()) {
      const { kinds, ...more } = index === rest.length - 1 ? fieldsFor({ name }) : { kinds: [Kind.folder] };
      const resource = create(ResourceSchema, { name });
      const request = { resource, create: true, createInParentId: record.id, purgeAttributes: false };
      record = await editor.save(tx, caller, request, { kinds, record: more });
    }
    return record;
  }

  async remove({ record, parentId, rest }: Walked, guard?: Guard): Promise<void> {
    const { tx, parts, caller } = this;
    if (rest.length > 0) throw noSuchPath(rest);
    const { isSpecial, isProtected } = entryOf(record, "");
    if (isSpecial || isProtected || record.disk)
      throw invalid("file_path", "names what is not a file, a link or a plain folder; DeleteResource deletes that");
    if (guard && !parts.policy.permits(tx, caller, Action.delete, record))
      throw this.#refusal(Action.delete, guard.names);
    // First, while its rules are still there.
    if (guard && record.parents.length === 1) await parts.versions.keep(tx, caller, guard, record, true);
    await deleteResource(tx, parts, caller, create(DeleteResourceRequestSchema, { resourceId: record.id, parentId }));
  }

  /** Gives a resource another path below the same top. */
  async move(from: Walked, { topId, names: oldNames }: Guard, names: readonly string[]): Promise<void> {
    const { tx, parts, caller } = this;
    const { tree, policy, limits } = parts;
    if (from.rest.length > 0) throw noSuchPath(oldNames);
    if (hasRole(from.record.kinds, "other"))
      throw invalid("path", "names what is not a file, a link or a plain folder");
    // As MoveResource: no scope covers who else gains by a new parent.
    if (caller.scopes) throw permissionDenied("a narrowed token cannot move anything");
    for (const action of [Action.write, Action.delete])
      if (!policy.permits(tx, caller, action, from.record)) throw this.#refusal(action, oldNames);
    const above = await this.walk(topId, names.slice(0, -1));
    const folder =
      above.rest.length > 0
        ? await this.write(above, (old) => entryFields(old, { folder: true }, names))
        : above.record;
    const name = checkName("move_to", names.at(-1) ?? "", limits);
    for await (const other of tree.children(tx, folder.id, name))
      if (other.id !== from.record.id)
        throw new VoltError(Code.Aborted, `${quote(names.join("/"))} has been made on the node meanwhile`);
    if (folder.id !== topId && versionOf(tx, tree, folder) !== "folder")
      throw new VoltError(Code.Aborted, `${quote(folder.name)} is not a folder`);
    const request = create(MoveResourceRequestSchema, {
      resourceId: from.record.id,
      fromResourceId: from.parentId,
      toResourceId: folder.id,
    });
    const moved = await new Placement(parts).move(tx, caller, request);
    if (moved.name === name) return;
    policy.requireOffPaths(tx, caller, moved, { ...moved, name });
    await tree.update(tx, moved, { name, kinds: moved.content ? withExtensionKind(moved.kinds, name) : moved.kinds });
  }

  /** The usual refusal would give away the id of what the caller may not see. */
  #refusal(action: Action, names: readonly string[]): VoltError {
    return permissionDenied(`you lack ${action} for ${quote(names.join("/"))}; ask its owner to share it`);
  }
}
