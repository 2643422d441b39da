import type { Logger } from "pino";
import { CoalescingTask } from "../../base/async/coalescing-task.js";
import { Code, hasCode, type VoltError } from "../../base/errors.js";
import type { Limits } from "../../base/limits.js";
import type { Database } from "./database.js";

/** Looks for damage while a node runs: at once in the tables that its start left out, and then every `scrubMs`. */
export class Scrubber {
  readonly #task: CoalescingTask;
  readonly #timer: NodeJS.Timeout;
  #damage: VoltError | undefined;

  /** `stop` ends the node, since LevelDB would serve the wrong bytes, and copy them under new checksums. */
  constructor(
    private readonly database: Database,
    limits: Limits,
    log: Logger,
    private readonly stop: () => void,
  ) {
    this.#task = new CoalescingTask((signal) => this.scrub(signal), log, "the store could not be checked");
    this.#timer = setInterval(this.#task.start, limits.scrubMs);
  }

  /** Call it once the node can be stopped. */
  start(): void {
    if (!this.database.wasFullyVerified) this.#task.start();
  }

  async scrub(signal: AbortSignal): Promise<void> {
    await this.database.scrub(signal).catch((error: unknown) => {
      if (hasCode(error, Code.DataLoss)) {
        this.#damage = error;
        setImmediate(this.stop);
      }
      throw error;
    });
  }

  /** Throws the damage that stopped the node. */
  async close(): Promise<void> {
    clearInterval(this.#timer);
    await this.#task.close();
    if (this.#damage) throw this.#damage;
  }
}
