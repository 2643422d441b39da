import { spawn } from "node:child_process";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { join, resolve } from "node:path";
import { afterAll, expect, onTestFinished } from "vitest";

export const entry = resolve(JSON.parse(readFileSync("package.json", "utf8")).bin.voltmesh);
// Node.js reads the extra certificates at each start, which takes most of it. No test needs them.
const unwanted = /^(VOLTMESH_|NODE_EXTRA_CA_CERTS$)/;
const cleanEnv = Object.fromEntries(Object.entries(process.env).filter(([name]) => !unwanted.test(name)));

/** A process whose output is kept, and which ends with the test. */
export function launch(program, args, { cwd, env, onEnd = onTestFinished } = {}) {
  const child = spawn(program, args, { cwd, env: { ...cleanEnv, ...env } });
  const output = { stdout: [], stderr: [] };
  for (const name of Object.keys(output)) child[name].on("data", (piece) => output[name].push(piece));
  child.stdin.on("error", () => {});
  const text = (name) => Buffer.concat(output[name]).toString();
  const exited = once(child, "close").then(([status]) => ({
    status,
    stdout: text("stdout"),
    stderr: text("stderr"),
    bytes: Buffer.concat(output.stdout),
  }));
  const stop = (signal) => {
    child.kill(signal);
    return exited;
  };
  onEnd(() => stop("SIGKILL"));
  const until = async (name, pattern) => {
    await expect.poll(() => text(name) + (child.exitCode === null ? "" : text("stderr"))).toMatch(pattern);
    return text(name);
  };
  return { child, exited, stop, until };
}

export function run(program, args, { input, ...options } = {}) {
  const { child, exited } = launch(program, args, options);
  child.stdin.end(input);
  return exited;
}

export const launchCli = (args, options) => launch(process.execPath, [entry, ...args], options);
export const cli = (args, options) => run(process.execPath, [entry, ...args], options);
export const readJson = (...path) => JSON.parse(readFileSync(join(...path), "utf8"));

/** `voltmesh serve` in a process of its own. `wrapper` is a program, with arguments, to run it under. */
export async function serve(dataDir, flags = [], { wrapper = [], ...options } = {}) {
  const [program, ...args] = [...wrapper, process.execPath, entry, "serve", "--data", dataDir, "--json"];
  const started = launch(program, [...args, "--port", "0", ...flags], options);
  const line = JSON.parse(await started.until("stdout", /^\{"id".*\n/));
  if (flags.includes("--via")) await started.until("stderr", /"attached to the relay"/);
  return { ...started, line, volt: readJson(dataDir, "volt.json"), owner: readJson(dataDir, "owner.json") };
}

/** In a `describe`: what `make` starts in the first test that asks for it lasts until the last. */
export function sharedAcrossTests(make) {
  const ends = [];
  const shared = {};
  afterAll(async () => {
    for (const end of ends.reverse()) await end();
  });
  return (...args) => {
    shared.made ??= make((end) => ends.push(end), ...args);
    return shared.made;
  };
}
