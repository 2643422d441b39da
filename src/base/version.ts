import { createRequire } from "node:module";

/** voltmesh's own version. */
export const version: string = createRequire(import.meta.url)("voltmesh/package.json").version;

/** The version of the Volt API that is served: that of the official client it is tested with. */
export const apiVersion = { versionMajor: 0, versionMinor: 20, versionPatch: 34 } as const;
