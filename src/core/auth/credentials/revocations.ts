import { jsonTable, type Reader, sortable } from "../../store/table.js";
import type { Transaction } from "../../store/transaction.js";

/** By digest. */
const revoked = jsonTable<0>("revoked-credentials", { cached: true });
/** From a sequence number to a digest. It lacks revocations from before this table existed. */
const log = jsonTable<string>("revocation-log");
const counters = jsonTable<number>("revocation-counters");

export function isRevoked(reader: Reader, digest: string): boolean {
  return reader.get(revoked, digest) !== undefined;
}

export function addRevocation(tx: Transaction, digest: string): void {
  if (isRevoked(tx, digest)) return;
  tx.put(revoked, digest, 0);
  tx.put(log, sortable(tx.increment(counters, "revocations")), digest);
}

/** The sequence number that the next revocation will get. */
export function nextRevocation(reader: Reader): bigint {
  return BigInt((reader.get(counters, "revocations") ?? 0) + 1);
}

/** The digests from this sequence number on, or with 0 all. */
export async function* revocationsFrom(reader: Reader, sequence: bigint): AsyncIterable<string> {
  if (sequence === 0n) for await (const [digest] of reader.scan(revoked, { prefix: "" })) yield digest;
  else for await (const [, digest] of reader.scan(log, { prefix: "", after: sortable(sequence - 1n) })) yield digest;
}
