#!/usr/bin/env node
// Starts the bundled command line. Compiling it would be most of a short command's time, and Node.js 20 keeps no
// compiled code, so the build saves that beside each file. V8 ignores it on another version, and compiles as usual.
import { existsSync, readFileSync } from "node:fs";
import { createRequire } from "node:module";
import { dirname, join } from "node:path";
import { Script } from "node:vm";

const modules = new Map<string, { exports: unknown }>();

function load(filename: string): unknown {
  const known = modules.get(filename);
  if (known) return known.exports;
  const loaded = { exports: {} };
  modules.set(filename, loaded);
  const requireOther = createRequire(filename);
  const requireAny = (id: string): unknown =>
    id.startsWith(".") ? load(join(dirname(filename), id)) : requireOther(id);
  const cachedData = existsSync(`${filename}.cache`) ? readFileSync(`${filename}.cache`) : undefined;
  // Each file is one function expression. scripts/bundle.js gives its parameters.
  const run = new Script(readFileSync(filename, "utf8"), { filename, cachedData }).runInThisContext();
  run(loaded.exports, requireAny, loaded, filename, (id: string) => import(id));
  return loaded.exports;
}

load(join(__dirname, "../apps/cli/main.js"));
