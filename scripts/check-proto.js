// The API's checks: style, format, no breaking change since the last release, and generated code that is up to date.
import { execSync } from "node:child_process";
import { mkdtempSync, readdirSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, relative } from "node:path";

const run = (command) => execSync(command, { stdio: "inherit" });

function contentOf(directory) {
  const files = readdirSync(directory, { recursive: true, withFileTypes: true }).filter((entry) => entry.isFile());
  const paths = files.map((entry) => join(entry.parentPath, entry.name)).sort();
  return paths.map((path) => `${relative(directory, path)}\n${readFileSync(path, "utf8")}`).join("\n");
}

const fresh = mkdtempSync(join(tmpdir(), "voltmesh-gen-"));
try {
  run("buf lint");
  run("buf format --diff --exit-code");
  run("buf breaking --against proto/released.binpb");
  run(`buf generate --output "${fresh}"`);
  if (contentOf(join(fresh, "src/gen")) !== contentOf("src/gen"))
    throw new Error("src/gen is stale; run `npm run generate`");
} catch (error) {
  console.error(error.message);
  process.exitCode = 1;
} finally {
  rmSync(fresh, { recursive: true });
}
