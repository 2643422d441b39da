import { appendFileSync, rmSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { tempDir } from "./nodes.js";
import { need, needProgram } from "./outside.js";
import { launch } from "./processes.js";

/**
 * A tmpfs in a mount namespace of its own, which ends with the test. `root` is its path for anyone, and `inside` for a
 * program that is run under `wrapper`.
 */
export async function smallVolume(context, sizeMiB) {
  const unshare = needProgram(context, "unshare");
  const folder = tempDir();
  const script = `mount -t tmpfs -o size=${sizeMiB}m disk "$0"; echo "mounted: $?"; cat`;
  const holder = launch(unshare, ["--map-root-user", "--mount", "sh", "-c", script, folder]);
  const mounted = await Promise.race([holder.until("stdout", /mounted: \d|unshare/), holder.exited]);
  need(context, mounted === "mounted: 0\n", "the right to mount a tmpfs in a new namespace");
  const { pid } = holder.child;
  const wrapper = [needProgram(context, "nsenter"), `--target=${pid}`, "--user", "--mount", "--preserve-credentials"];
  return { root: `/proc/${pid}/root${folder}`, inside: folder, wrapper };
}

/** Takes the last free byte, as another program might. Returns the way to give it all back. */
export function fillVolume(root) {
  const path = join(root, "filler");
  expect(() => {
    for (;;) appendFileSync(path, Buffer.alloc(4 * 2 ** 20));
  }).toThrow("ENOSPC");
  return () => rmSync(path);
}
