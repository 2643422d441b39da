import type { Store } from "../core/store/store.js";
import { jsonTable } from "../core/store/table.js";

const counters = jsonTable<number>("relay");
/** Leaves each start of the relay 68 billion ids. */
const idBits = 36n;

/** A source of tunnel ids that were never given before, even by an earlier process: official targets remember them. */
export async function invokeIds(store: Store): Promise<() => bigint> {
  const start = await store.write((tx) => tx.increment(counters, "starts"));
  let last = BigInt(start) << idBits;
  return () => ++last;
}
