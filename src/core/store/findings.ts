import type { Reader } from "./table.js";
import { jsonTable } from "./table.js";
import type { Transaction } from "./transaction.js";

/** What the last check of a running node found. */
export interface Findings {
  readonly timeMs: number;
  readonly faultCount: number;
  /** The first few. */
  readonly faults: readonly string[];
}

const table = jsonTable<Findings>("meta");
const maxKeptFaults = 10;

export function lastFindings(reader: Reader): Findings | undefined {
  return reader.get(table, "findings");
}

export function saveFindings(tx: Transaction, timeMs: number, faults: readonly { readonly text: string }[]): void {
  const kept = faults.slice(0, maxKeptFaults).map(({ text }) => text);
  tx.put(table, "findings", { timeMs: Math.floor(timeMs), faultCount: faults.length, faults: kept });
}
