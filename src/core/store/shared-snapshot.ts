import type { Logger } from "pino";
import type { Level } from "./level.js";

type Snapshot = ReturnType<Level["snapshot"]>;

/** A snapshot that stays open until its maker and every scan on it have let go. A closed one would fail those scans. */
export class SharedSnapshot {
  #holders = 1;

  constructor(
    readonly snapshot: Snapshot,
    private readonly log: Logger,
  ) {}

  hold(): this {
    this.#holders++;
    return this;
  }

  release(): void {
    if (--this.#holders > 0) return;
    this.snapshot.close().catch((error: unknown) => this.log.warn({ err: error }, "a snapshot did not close"));
  }
}
