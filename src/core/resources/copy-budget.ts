import { type Limits, overLimit } from "../../base/limits.js";
import type { Transaction } from "../store/transaction.js";

const spent = new WeakMap<Transaction, { resources: number; bytes: number }>();

/** Counts what a transaction copies. A short request can copy much, and a batch can double it again and again. */
export function spendOnCopy(tx: Transaction, limits: Limits, resources: number, bytes: number): void {
  const before = spent.get(tx);
  const total = { resources: resources + (before?.resources ?? 0), bytes: bytes + (before?.bytes ?? 0) };
  spent.set(tx, total);
  const limit =
    total.resources > limits.maxCopyResources
      ? "maxCopyResources"
      : total.bytes > limits.maxCopyBytes && "maxCopyBytes";
  if (limit) throw overLimit("there is too much to copy at once", limits, limit, "copy it in parts");
}
