// Installs the dependencies, unless they are there and newer than the lockfile. It runs before anything is built.
import { execSync } from "node:child_process";
import { statSync } from "node:fs";

const modifiedMs = (path) => statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? 0;
const current = modifiedMs("node_modules/.package-lock.json") >= modifiedMs("package-lock.json");

// prepare.js builds in the middle of an installation, before npm has marked that as done.
if (!process.env.VOLTMESH_INSTALLED && (!current || !modifiedMs("node_modules/typescript"))) {
  try {
    // To stderr, which leaves stdout to the command that follows.
    execSync("npm ci --include=dev --no-audit --no-fund --loglevel=error", {
      stdio: ["ignore", 2, 2],
      env: { ...process.env, VOLTMESH_BUILD_FOLLOWS: "1" },
    });
  } catch {
    process.exit(1);
  }
}
