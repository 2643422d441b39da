import { Code, VoltError } from "voltmesh";

/** What is written to. In the first five a write replaces the value, and in the rest it adds one. */
export type Kind = "resource" | "file" | "path" | "secret" | "share" | "message" | "append" | "edit" | "row";

/** When a call began, and when it was answered. A write that was never answered may happen at any later time. */
export interface Span {
  readonly startMs: number;
  readonly endMs: number;
}

interface Access extends Span {
  readonly kind: Kind;
  readonly key: string;
}

/** No two writes to one key have the same value. */
export interface Write extends Access {
  readonly value: string;
}

/** One value, or all that were added, in order. */
export interface Read extends Access {
  readonly values: readonly string[];
}

/** Each key's value before its first write. */
export const initial = "0";

/** What a call may fail with while something is wrong. A wrong clock makes tokens look expired. */
const honestCodes = [
  Code.Unavailable,
  Code.DeadlineExceeded,
  Code.Cancelled,
  Code.Aborted,
  Code.ResourceExhausted,
  Code.Unauthenticated,
];

/** All that the clients asked and were told. */
export class History {
  readonly writes: Write[] = [];
  readonly reads: Read[] = [];
  /** Two resources that each batch gives the same number, read as first, second, first. */
  readonly pairs: (readonly number[])[] = [];
  /** What the named consumer was given. */
  readonly delivered = new Set<string>();
  /** Errors that no fault explains. */
  readonly surprises: string[] = [];
  #values = 0;

  /** Resolves to whether it was acknowledged. */
  async write(
    kind: Kind,
    key: string,
    work: (value: string) => Promise<unknown>,
    value = String(++this.#values),
  ): Promise<boolean> {
    const write = { kind, key, value, startMs: performance.now(), endMs: Number.POSITIVE_INFINITY };
    this.writes.push(write);
    return this.attempt(`a write of a ${kind}`, async () => {
      await work(value);
      write.endMs = performance.now();
    });
  }

  /** `during` stands in for the call's own time, for what is read from a backup. */
  read(kind: Kind, key: string, work: () => Promise<string[]>, during?: Span): Promise<boolean> {
    const startMs = performance.now();
    return this.attempt(`a read of a ${kind}`, async () => {
      const values = await work();
      this.reads.push({ kind, key, values, ...(during ?? { startMs, endMs: performance.now() }) });
    });
  }

  async attempt(what: string, work: () => Promise<unknown>): Promise<boolean> {
    try {
      await work();
      return true;
    } catch (error) {
      if (!(error instanceof VoltError && honestCodes.includes(error.code))) this.surprises.push(`${what}: ${error}`);
      return false;
    }
  }
}
