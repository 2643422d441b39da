import { existsSync, statSync } from "node:fs";
import { Code, hasCode, messageOf, unavailable } from "../../base/errors.js";
import type { Limits } from "../../base/limits.js";
import { RunnerProcess } from "./runner-process.js";

/** Has SQLite check the structure of files, in a process of its own, since a large one takes long. */
export class Verifier {
  #runner: RunnerProcess | undefined;

  constructor(
    private readonly limits: Limits,
    private readonly signal: AbortSignal,
  ) {}

  /** What is wrong, in words that can follow the database's name. */
  async problemWith(path: string): Promise<string | undefined> {
    this.signal.throwIfAborted();
    if (!existsSync(path) || statSync(path).size === 0) return "has lost its file";
    if (!this.#runner?.isAlive) this.#runner = new RunnerProcess(this.limits, this.signal);
    const runner = this.#runner;
    const problem = await runner
      .ask("open", path)
      .then(() => runner.ask("problem"))
      .catch((error: unknown) => {
        this.signal.throwIfAborted();
        // These tell of the machine, and not of the file.
        const codes = [Code.Unimplemented, Code.ResourceExhausted, Code.Unavailable, Code.Internal];
        if (codes.some((code) => hasCode(error, code))) throw error;
        return messageOf(error);
      })
      .finally(() => runner.ask("close").catch(() => {}));
    return problem && `is damaged: ${problem.replace(/\s+/g, " ")}`;
  }

  async close(): Promise<void> {
    await this.#runner?.close(unavailable("the check has ended"));
  }
}
