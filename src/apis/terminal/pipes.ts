import { spawn } from "node:child_process";
import { once } from "node:events";
import { constants } from "node:os";
import type { Readable } from "node:stream";
import { setTimeout as sleep } from "node:timers/promises";
import type { Launch, OnOutput, Program } from "./program.js";

const quietMs = 1000;

/** Runs a program with no terminal, so that its bytes pass unchanged. */
export async function runWithPipes({ file, args, cwd, env }: Launch, onOutput: OnOutput): Promise<Program> {
  const child = spawn(file, args, { cwd, env, detached: true });
  const exited = new Promise<number>((resolve) =>
    child.once("exit", (code, signal) => resolve(code ?? 128 + constants.signals[signal as NodeJS.Signals])),
  );
  await once(child, "spawn");
  const { stdin, stdout, stderr } = child;
  stdin.on("error", () => {});
  let passing = 0;
  let passed = 0;
  async function pass(channel: "data" | "stderr", output: Readable): Promise<void> {
    for await (const bytes of output) {
      passing++;
      await onOutput(channel, bytes)?.catch(() => {});
      passed++;
    }
  }
  const ended = Promise.allSettled([pass("data", stdout), pass("stderr", stderr)]);

  /** A process that could not be ended may keep a pipe open for ever, so a quiet pipe counts as ended. */
  async function drain(): Promise<void> {
    for (let before = -1; before < passing; ) {
      before = passed;
      if (await Promise.race([ended, sleep(quietMs, false, { ref: false })])) return;
    }
  }
  return {
    pid: child.pid as number,
    exited,
    drain,
    write: (bytes) => new Promise((resolve) => stdin.write(bytes, () => resolve())),
    endInput: async () => void stdin.end(),
    resize() {},
    close() {
      for (const pipe of [stdin, stdout, stderr]) pipe.destroy();
    },
  };
}
