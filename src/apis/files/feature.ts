import { homedir } from "node:os";
import { join } from "node:path";
import { KeyedMutex } from "../../base/async/keyed-mutex.js";
import { commonNeeds, defineFeature } from "../../core/feature.js";
import { allowNarrowed } from "../../rpc/route.js";
import { ChunkLists } from "./chunk-lists.js";
import { Appends } from "./content/appends.js";
import { BlobStore } from "./content/blob-store.js";
import { ContentFiles } from "./content/content-files.js";
import { ContentStore } from "./content/content-store.js";
import { EncryptionConverter } from "./content/encryption.js";
import { Reservations } from "./content/reservations.js";
import { Uploads } from "./content/uploads.js";
import { DiskAccess } from "./disk/disk-access.js";
import { checkFolder, linkRoutes } from "./disk/link-routes.js";
import { FolderMirrors } from "./disk/mirrors.js";
import { PrivateData } from "./disk/private-data.js";
import { folderRoutes } from "./folder-routes.js";
import { PerIdentityLimiter } from "./per-identity-limiter.js";
import { readRoutes } from "./read-routes.js";
import { ContentWatchers } from "./stored-file-reader.js";
import { entryRoutes } from "./sync/entry-routes.js";
import { followRoute } from "./sync/follow-route.js";
import { Followers } from "./sync/followers.js";
import { FileHistory } from "./sync/history.js";
import { versionRoutes } from "./versions/routes.js";
import { checkVersions, FileVersions } from "./versions/versions.js";
import { writeRoutes } from "./write-routes.js";

declare module "../../core/feature.js" {
  interface Collaborators {
    /** Where the node keeps things. `privatePaths` are other files with its secrets. */
    readonly folders: { readonly dataDir: string; readonly certsDir: string; readonly privatePaths: readonly string[] };
    /** Content that belongs to no resource, such as a synapse's blobs. */
    readonly blobStore: BlobStore;
    readonly contentStore: ContentStore;
    readonly contentConverter: EncryptionConverter;
    /** Returns the path as it is stored. Throws unless it is a folder that may be exposed. */
    checkFolder(path: string, field: string): Promise<string>;
  }
}

/** The file store, and folders of the node's disk. Its part of `check` and of a backup is in content/. */
export const files = defineFeature({
  needs: [
    ...commonNeeds,
    "rules",
    "customPolicy",
    "identities",
    "quotas",
    "parameters",
    "derivedKeys",
    "changed",
    "folders",
  ],
  tables: {
    local: ["content-encrypted"],
    refused: {
      prefixes: ["content", "partial", "append", "mirrors", "file-version", "file-history"],
      reason: "keeps no files",
    },
  },
  check: checkVersions,
  async open(given) {
    const { store, tree, quotas, derivedKeys, limits, log, teardown } = given;
    const { dataDir, certsDir, privatePaths } = given.folders;
    const contentFiles = teardown.add(await ContentFiles.open(join(dataDir, "content"), store, tree, log));
    // The entries are named too, since a hard link or a mount can show one elsewhere.
    const inside = ["node.key", "owner.json", "store", "content", "databases"].map((name) => join(dataDir, name));
    const privateData = new PrivateData([dataDir, ...inside, certsDir, join(certsDir, "owner.key"), ...privatePaths]);
    const stored = {
      ...given,
      contents: new ContentStore(given, contentFiles, derivedKeys.secret("file store")),
      reservations: new Reservations(store, quotas),
      disks: new DiskAccess(privateData, limits),
    };
    const parts = {
      ...stored,
      uploads: teardown.add(await Uploads.open(stored)),
      appends: teardown.add(new Appends(stored)),
      mirrors: teardown.add(await FolderMirrors.open(stored)),
      watchers: new ContentWatchers(store, tree),
      diskAppenders: new KeyedMutex(),
      chunkLists: new ChunkLists(),
      versions: teardown.add(new FileVersions(stored)),
      followers: new Followers(given),
      history: new FileHistory(given),
    };
    const contentConverter = teardown.add(new EncryptionConverter(parts));
    const limiter = new PerIdentityLimiter(limits.maxFileCallsPerIdentity);
    const routes = [
      ...readRoutes(parts),
      ...writeRoutes(parts),
      ...folderRoutes(parts),
      ...entryRoutes(parts),
      followRoute(parts),
      ...versionRoutes(parts),
    ];
    return {
      routes: [...allowNarrowed(routes.map((route) => limiter.bind(route))), ...linkRoutes(parts)],
      provides: {
        contentStore: stored.contents,
        contentConverter,
        blobStore: new BlobStore(parts),
        checkFolder: (path, field) => checkFolder(parts.disks, path.replace(/^~(?=\/|$)/, homedir), field),
      },
    };
  },
});
