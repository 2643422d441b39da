import { Action } from "../../base/actions.js";
import { invalid } from "../../base/errors.js";
import { FolderAPI } from "../../gen/voltmesh/v1/folder_api_pb.js";
import { type Route, serverStream, unary } from "../../rpc/route.js";
import { encryptedMark } from "./content/records.js";
import type { Reservations } from "./content/reservations.js";
import { type FileInit, fileMessage, statIn } from "./describe.js";
import { findLocation, type LocationParts } from "./find-location.js";
import { guardIn } from "./guard.js";
import { checkLinkTarget, namesIn } from "./paths.js";

interface Parts extends LocationParts {
  readonly reservations: Reservations;
}

const session = { access: "session" } as const;
/** Even with the longest paths, a batch fits in gRPC's usual 4 MiB. */
const batchChars = 256 * 1024;
const charsPerEntry = 512;

/** Listing, making and deleting entries by path. */
export function folderRoutes(parts: Parts): Route[] {
  const { store, tree, policy, quotas, reservations, uploads, limits } = parts;

  return [
    serverStream(FolderAPI.method.listEntries, session, async (request, call) => {
      const { location, baseId } = await findLocation(parts, call, request, Action.read);
      let entries: FileInit[] = [];
      let chars = 0;
      for await (const entry of location.list({ maxDepth: request.depth || Number.POSITIVE_INFINITY })) {
        entries.push(fileMessage(entry, baseId));
        chars += 2 * entry.path.length + (entry.linkTarget?.length ?? 0) + charsPerEntry;
        if (chars < batchChars) continue;
        await call.send({ entries });
        entries = [];
        chars = 0;
      }
      if (entries.length > 0) call.post({ entries });
    }),

    unary(FolderAPI.method.saveEntry, session, async (request, call) => {
      const { make } = request;
      const linkTarget = make.case === "linkTarget" ? make.value : undefined;
      if (linkTarget !== undefined) checkLinkTarget(linkTarget, limits);
      const { location, baseId } = await findLocation(parts, call, request, Action.write);
      const entry = await location.save({ ...statIn(request), linkTarget, folder: make.value === true });
      return { entry: fileMessage(entry, baseId) };
    }),

    unary(FolderAPI.method.deleteEntry, session, async (request, call) => {
      if (namesIn(request.filePath, limits).length === 0) throw invalid("file_path", "is required");
      const { location, baseId } = await findLocation(parts, call, request, Action.delete);
      await location.remove(guardIn(request, location, baseId, limits));
      return {};
    }),

    unary(FolderAPI.method.getUsage, session, async ({ identityDid }, { caller }) => {
      const isOwn = ["", caller.principal].includes(identityDid);
      if (!isOwn) policy.requirePrivilege(store, caller, "volt:get-parameters");
      const principal = isOwn ? caller.principal : tree.resolve(store, identityDid, "identity_did").id;
      const maxBytes = quotas.maxBytesOf(principal);
      return {
        usedBytes: BigInt(await quotas.totalOf(store, principal)),
        unfinishedBytes: BigInt(reservations.bytesOf(principal) + uploads.idleBytesOf(principal)),
        maxBytes: maxBytes === undefined ? undefined : BigInt(maxBytes),
        allEncrypted: store.get(encryptedMark, "all") ?? false,
      };
    }),
  ];
}
