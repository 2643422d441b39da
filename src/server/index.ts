export { defaultLimits, type Limits } from "../base/limits.js";
export type { PoolSettings } from "../core/cluster/settings.js";
export { BackupContents, isArchive, readArchive } from "./backup/archive.js";
export { restoreFolder } from "./backup/restore.js";
export { type CheckOptions, type CheckReport, checkFolder } from "./check/folder.js";
export { startNode, type VoltNode } from "./node.js";
export { createPoolKey } from "./pool-key.js";
export type { NodeSettings } from "./settings.js";
