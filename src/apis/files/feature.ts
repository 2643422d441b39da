import { join } from "node:path";
import { KeyedMutex } from "../../base/async/keyed-mutex.js";
import type { Teardown } from "../../base/async/teardown.js";
import type { Core } from "../../core/core.js";
import { StorageQuotas } from "../../core/quotas.js";
import type { Route } from "../../rpc/route.js";
import { Appends } from "./content/appends.js";
import { Attachments } from "./content/attachments.js";
import { ContentFiles } from "./content/content-files.js";
import { ContentStore } from "./content/content-store.js";
import { EncryptionConverter } from "./content/encryption.js";
import { Reservations } from "./content/reservations.js";
import { Uploads } from "./content/uploads.js";
import { DiskAccess } from "./disk/disks.js";
import { linkRoutes } from "./disk/link-routes.js";
import { FolderMirrors } from "./disk/mirrors.js";
import { PrivateData } from "./disk/private-data.js";
import { folderRoutes } from "./folder-routes.js";
import { PerIdentityLimiter } from "./per-identity-limiter.js";
import { readRoutes } from "./read-routes.js";
import { ContentWatchers } from "./stored-reading.js";
import { writeRoutes } from "./write-routes.js";

/** Where a node keeps things. */
export interface Folders {
  readonly dataDir: string;
  readonly certsDir: string;
  /** Other files with its secrets. */
  readonly privatePaths: readonly string[];
}

/** Opens the file store and the folders on disk, and gives their methods. */
export async function openFiles(
  core: Core,
  folders: Folders,
  teardown: Teardown,
): Promise<{
  routes: Route[];
  quotas: StorageQuotas;
  attachments: Attachments;
  disks: DiskAccess;
  contentFiles: ContentFiles;
}> {
  const { store, tree, derivedKeys, log } = core;
  const { dataDir, certsDir, privatePaths } = folders;
  const files = teardown.add(await ContentFiles.open(join(dataDir, "content"), store, tree, log));
  const quotas = new StorageQuotas(core);
  // The entries are named too, since a hard link or a mount can show one elsewhere.
  const inside = ["node.key", "owner.json", "store", "content"].map((name) => join(dataDir, name));
  const stored = {
    ...core,
    quotas,
    contents: new ContentStore(core, files, derivedKeys.secret("file store")),
    reservations: new Reservations(store, quotas),
    disks: new DiskAccess(
      new PrivateData([dataDir, ...inside, certsDir, join(certsDir, "owner.key"), ...privatePaths]),
      core.limits,
    ),
  };
  const parts = {
    ...stored,
    uploads: teardown.add(await Uploads.open(stored)),
    appends: teardown.add(new Appends(stored)),
    mirrors: teardown.add(await FolderMirrors.open(stored)),
    changes: new ContentWatchers(store, tree),
    diskAppenders: new KeyedMutex(),
  };
  teardown.add(new EncryptionConverter(parts));
  const allowance = new PerIdentityLimiter(core.limits.maxFileCallsPerIdentity);
  const routes = [...readRoutes(parts), ...writeRoutes(parts), ...folderRoutes(parts)];
  return {
    quotas,
    disks: parts.disks,
    contentFiles: files,
    attachments: new Attachments(parts),
    routes: [...routes.map((route) => allowance.bind(route)), ...linkRoutes(parts)],
  };
}
