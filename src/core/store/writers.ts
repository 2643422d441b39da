import type { Reader } from "./table.js";
import { Transaction } from "./transaction.js";

export interface Writer {
  change(tx: Transaction): unknown;
  resolve(result: unknown): void;
  reject(error: unknown): void;
}

/** The outcome of several writers, which is not stored yet. */
export interface WriteGroup {
  readonly group: Transaction;
  /** Whether any of them changed nothing. */
  readonly onlyReads: boolean;
  /** Resolves or rejects each writer. A refusal waits for the commit too: it may rest on an earlier writer's change. */
  answer(): void;
}

/** Runs each writer on top of those before it. One that throws, or that `check` refuses, changes nothing. */
export async function runWriters(
  writers: readonly Writer[],
  below: Reader,
  check?: (tx: Transaction) => void,
): Promise<WriteGroup> {
  const group = new Transaction(below);
  const answers: (() => void)[] = [];
  let onlyReads = false;
  for (const writer of writers) {
    const tx = new Transaction(group);
    try {
      const result = await writer.change(tx);
      check?.(tx);
      onlyReads ||= tx.changes.size === 0;
      group.absorb(tx);
      answers.push(() => writer.resolve(result));
    } catch (error) {
      onlyReads = true;
      answers.push(() => writer.reject(error));
    }
  }
  return {
    group,
    onlyReads,
    answer() {
      for (const answer of answers) answer();
    },
  };
}
