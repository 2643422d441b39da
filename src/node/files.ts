import { join } from "node:path";
import { Allowance } from "../files/allowance.js";
import { Appends } from "../files/content/appends.js";
import { Attachments } from "../files/content/attachments.js";
import { ContentFiles } from "../files/content/content-files.js";
import { ContentStore } from "../files/content/content-store.js";
import { Encryption } from "../files/content/encryption.js";
import { Reservations } from "../files/content/reservations.js";
import { Uploads } from "../files/content/uploads.js";
import { Disks } from "../files/disk/disks.js";
import { linkRoutes } from "../files/disk/link-routes.js";
import { Mirrors } from "../files/disk/mirrors.js";
import { PrivateData } from "../files/disk/private-data.js";
import { folderRoutes } from "../files/folder-routes.js";
import { Quotas } from "../files/quotas.js";
import { readRoutes } from "../files/read-routes.js";
import { Changes } from "../files/stored-reading.js";
import { writeRoutes } from "../files/write-routes.js";
import type { Route } from "../rpc/route.js";
import { Seats } from "../seats.js";
import type { Core } from "./core.js";
import type { Teardown } from "./teardown.js";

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
): Promise<{ routes: Route[]; quotas: Quotas; attachments: Attachments; disks: Disks; contentFiles: ContentFiles }> {
  const { store, tree, derivedKeys, log } = core;
  const { dataDir, certsDir, privatePaths } = folders;
  const files = teardown.add(await ContentFiles.open(join(dataDir, "content"), store, tree, log));
  const quotas = new Quotas(core);
  // The entries are named too, since a hard link or a mount can show one elsewhere.
  const inside = ["node.key", "owner.json", "store", "content"].map((name) => join(dataDir, name));
  const stored = {
    ...core,
    quotas,
    contents: new ContentStore(core, files, derivedKeys.secret("file store")),
    reservations: new Reservations(store, quotas),
    disks: new Disks(
      new PrivateData([dataDir, ...inside, certsDir, join(certsDir, "owner.key"), ...privatePaths]),
      core.limits,
    ),
  };
  const parts = {
    ...stored,
    uploads: teardown.add(await Uploads.open(stored)),
    appends: teardown.add(new Appends(stored)),
    mirrors: teardown.add(await Mirrors.open(stored)),
    changes: new Changes(store, tree),
    diskAppenders: new Seats(),
  };
  teardown.add(new Encryption(parts));
  const allowance = new Allowance(core.limits.maxFileCallsPerIdentity);
  const routes = [...readRoutes(parts), ...writeRoutes(parts), ...folderRoutes(parts)];
  return {
    quotas,
    disks: parts.disks,
    contentFiles: files,
    attachments: new Attachments(parts),
    routes: [...routes.map((route) => allowance.bind(route)), ...linkRoutes(parts)],
  };
}
