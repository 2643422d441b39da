import { type ChildProcess, fork } from "node:child_process";
import { createRequire } from "node:module";
import { setPriority } from "node:os";
import { onAbort, within } from "../../base/async/abort.js";
import { Code, VoltError } from "../../base/errors.js";
import { type Limits, overLimit } from "../../base/limits.js";
import { type Answer, outOfMemory } from "./runner/messages.js";
import type { Operations } from "./runner/operations.js";

const require = createRequire(import.meta.url);
/** Below the node's own, so that a busy statement leaves it the processor. */
const priority = 10;
const maxStderrChars = 2000;

/** The node's handle on one runner. */
export class RunnerProcess {
  readonly exited: Promise<void>;
  onProgress: ((done: number, total: number) => void) | undefined;
  readonly #child: ChildProcess;
  #pending: { resolve(result: never): void; reject(error: unknown): void } | undefined;
  #failure: unknown;
  #stderr = "";

  /** It is killed `shutdownGraceMs` after `stopping` aborts: on a busy machine, its low priority could hold up a stop. */
  constructor(
    private readonly limits: Limits,
    stopping: AbortSignal,
  ) {
    // The node's flags may not suit it, and its environment may hold secrets.
    const { SystemRoot, TZ } = process.env;
    this.#child = fork(require.resolve("#sql-runner"), [JSON.stringify(limits)], {
      execArgv: ["--max-semi-space-size=4", "--expose-gc"],
      env: { SystemRoot, TZ },
      serialization: "advanced",
      stdio: ["ignore", "ignore", "pipe", "ipc"],
    });
    this.#child.stderr?.on("data", (bytes) => {
      this.#stderr = `${this.#stderr}${bytes}`.slice(-maxStderrChars);
    });
    this.#child.on("message", (answer: Answer) => this.#receive(answer));
    this.#child.on("error", (error) => this.kill(error));
    this.exited = new Promise<void>((resolve) => {
      this.#child.once("exit", resolve).once("close", resolve);
    }).then(() => this.#onExit());
    const stopListening = onAbort(stopping, () => {
      void within(limits.shutdownGraceMs, () => this.kill(stopping.reason), this.exited);
    });
    void this.exited.then(stopListening);
    try {
      if (this.#child.pid) setPriority(this.#child.pid, priority);
    } catch {
      // The node itself may run at a lower one.
    }
  }

  get isAlive(): boolean {
    return this.#failure === undefined;
  }

  get isBusy(): boolean {
    return this.#pending !== undefined;
  }

  ask<Name extends keyof Operations>(
    name: Name,
    ...args: Parameters<Operations[Name]>
  ): Promise<Awaited<ReturnType<Operations[Name]>>> {
    if (this.#failure) return Promise.reject(this.#failure);
    return new Promise((resolve, reject) => {
      this.#pending = { resolve, reject };
      this.#child.send({ name, args }, () => {});
    });
  }

  /** What it is working on fails with this reason, once the process has gone and holds no lock. */
  kill(reason: unknown): void {
    this.#failure ??= reason;
    this.#child.kill("SIGKILL");
  }

  /** Lets it fold its database's log into the file first. */
  close(reason: VoltError): Promise<void> {
    if (!this.isAlive) return this.exited;
    if (this.isBusy || !this.#child.connected) this.kill(reason);
    else this.#child.disconnect();
    this.#failure ??= reason;
    return this.exited;
  }

  #receive(answer: Answer): void {
    if ("progress" in answer) {
      this.onProgress?.(...answer.progress);
      return;
    }
    const pending = this.#pending;
    this.#pending = undefined;
    if ("result" in answer) pending?.resolve(answer.result as never);
    else pending?.reject(new VoltError(answer.failure.code, answer.failure.message, { cause: answer.failure.cause }));
  }

  async #onExit(): Promise<void> {
    const { stderr } = this.#child;
    if (stderr && !stderr.closed) await new Promise((resolve) => stderr.once("close", resolve));
    this.#failure ??= this.#stderr.includes(outOfMemory)
      ? overLimit("the statement needs too much memory", this.limits, "maxSqlMemoryBytes")
      : new VoltError(Code.Internal, "the process that ran the statement has ended", {
          cause: `${this.#child.signalCode ?? this.#child.exitCode} ${this.#stderr}`,
        });
    this.#pending?.reject(this.#failure);
    this.#pending = undefined;
  }
}
