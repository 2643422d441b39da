import { execSync } from "node:child_process";
import { existsSync, mkdirSync } from "node:fs";
import { join, resolve } from "node:path";

const release = "b3a7373";
export const releaseFolder = resolve(".tools", release);
export const releaseCli = join(releaseFolder, "dist/cli/bin.js");

/** It needs the repository's history, and installs the release's own packages. */
export function buildRelease() {
  if (existsSync(releaseCli)) return;
  mkdirSync(releaseFolder, { recursive: true });
  execSync(`git archive ${release} | tar -x -C "${releaseFolder}"`);
  execSync("npm run --silent build", { cwd: releaseFolder });
}
