// npm runs this when it packs the project, installs it from a git URL, or installs its dependencies.
import { execSync } from "node:child_process";
import { existsSync } from "node:fs";

// With --omit=dev there is nothing to build with.
const isPacking = ["pack", "publish"].includes(process.env.npm_command);
if (!process.env.VOLTMESH_BUILD_FOLLOWS && (isPacking || existsSync("node_modules/typescript"))) {
  // To stderr, since `npm pack` prints the file's name on stdout.
  const env = { ...process.env, VOLTMESH_INSTALLED: isPacking ? "" : "1" };
  execSync("npm run --silent build", { stdio: ["ignore", 2, 2], env });
}
