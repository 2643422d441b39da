import { isAbsolute, resolve } from "node:path";
import type { MessageInitShape } from "@bufbuild/protobuf";
import { Action } from "../../../base/actions.js";
import { untilAborted } from "../../../base/async/abort.js";
import { invalid, quote } from "../../../base/errors.js";
import { Kind } from "../../../base/kinds.js";
import type { Core } from "../../../core/core.js";
import type { ResourceParts } from "../../../core/resources/routes.js";
import {
  type SaveResourceRequest,
  type SaveResourceResponseSchema,
  VoltAPI,
} from "../../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import { type Call, type Route, unary } from "../../../rpc/route.js";
import { type DiskAccess, diskError } from "./disk-access.js";
import type { FolderMirrors } from "./mirrors.js";

interface Parts extends ResourceParts, Pick<Core, "audit" | "changed"> {
  readonly disks: DiskAccess;
  readonly mirrors: FolderMirrors;
}

/** Refuses a path that a resource may not be tied to. */
export async function checkFolder(disks: DiskAccess, path: string, field: string): Promise<string> {
  if (!isAbsolute(path) || path.includes("\0"))
    throw invalid(field, "must be the absolute path of a folder on the node's machine");
  await (await disks.openRoot(resolve(path)).catch(diskError(path))).close();
  return resolve(path);
}

/** The two calls that tie a resource to a path on the node's disk, and do nothing else. */
export function linkRoutes({ store, tree, policy, editor, disks, mirrors, audit, changed }: Parts): Route[] {
  async function save(
    request: SaveResourceRequest,
    { caller, signal }: Call,
    mirrored: boolean,
  ): Promise<MessageInitShape<typeof SaveResourceResponseSchema>> {
    const { resource, create } = request;
    if (!resource) throw invalid("resource", "is required");
    const given = resource.store || create ? await checkFolder(disks, resource.store, "resource.store") : undefined;
    const saved = await store.write(async (tx) => {
      const before = create ? undefined : policy.require(tx, caller, Action.write, resource.id, "resource.id");
      // Or a path could be attached to a folder that is already shared.
      if (before && before.disk?.mirrored !== mirrored)
        throw invalid("resource.id", "must name a resource that this method made, unless create is set");
      const path = given ?? before?.disk?.path ?? "";
      const additions = {
        kinds: [Kind.folder, mirrored ? Kind.mirroredFolder : Kind.linkedFolder],
        record: { disk: { path, mirrored } },
      };
      const record = await editor.save(tx, caller, { ...request, resource: { ...resource, store: "" } }, additions);
      tx.afterCommit(changed);
      audit.record(
        tx,
        "privileged",
        caller,
        `${mirrored ? "mirrored" : "linked"} ${quote(path)} as ${quote(record.id)}`,
      );
      return record;
    });
    await untilAborted(signal, mirrors.refresh(saved.id, saved.id).catch(diskError(saved.disk?.path ?? "")));
    return { resource: tree.message(saved, true) };
  }

  return [
    unary(VoltAPI.method.saveSymbolicLink, { access: { privilege: "volt:save-symbolic-link" } }, (request, call) =>
      save(request, call, false),
    ),
    unary(VoltAPI.method.saveMirroredLink, { access: { privilege: "volt:save-mirrored-link" } }, (request, call) =>
      save(request, call, true),
    ),
  ];
}
