import { randomBytes } from "node:crypto";
import type { JsonValue } from "@bufbuild/protobuf";
import { collect } from "../../../base/async/collect.js";
import { hashOfBearer as hashOf } from "../../../base/crypto/bearer.js";
import { invalid } from "../../../base/errors.js";
import { type Limits, overLimit } from "../../../base/limits.js";
import type { Clock } from "../../store/clock.js";
import type { Inspection } from "../../store/inspection.js";
import { jsonTable, keyOf, lastPart, type Reader, sortable } from "../../store/table.js";
import type { Transaction } from "../../store/transaction.js";

/** What a code is good for: a session of its maker's identity, or a guest's with some shares. */
export type Grant =
  | { readonly kind: "session"; readonly context: string }
  | {
      readonly kind: "invitation";
      /** Access messages. */
      readonly shares: readonly JsonValue[];
      /** The guest also becomes a member of the node's fleet. */
      readonly fleet?: { readonly name: string; readonly keyId: string };
    };

export interface CodeRecord {
  /** The code itself is never stored. */
  readonly hash: string;
  /** The session that made it, which must still be live when it is used. */
  readonly makerId: string;
  readonly grant: Grant;
  /** An earlier version did not keep it. */
  readonly madeMs?: number;
  readonly expiresMs: number;
  /** The session that it gave. Remembered, so that a caller who lost the answer can ask again. */
  readonly usedBy?: string;
}

const codes = jsonTable<CodeRecord>("one-time-codes");
/** Keyed by expiry and hash. */
const codesByExpiry = jsonTable<0>("one-time-codes-by-expiry");
/** Keyed by the maker's session and hash, while unused. */
const codesByMaker = jsonTable<0>("one-time-codes-by-maker");

const sweepBatchSize = 64;

/** One-time tokens and invitations. */
export class OneTimeCodes {
  constructor(
    private readonly limits: Limits,
    private readonly now: () => number,
    private readonly hasEnded: Clock["hasEnded"],
  ) {}

  async make(
    tx: Transaction,
    makerId: string,
    grant: Grant,
    lifeSeconds: number,
  ): Promise<{ code: string; expiresMs: number }> {
    const { maxCodeLifeMs, maxCodesPerSession } = this.limits;
    if (lifeSeconds <= 0 || lifeSeconds * 1000 > maxCodeLifeMs)
      throw invalid("ttl", `must be from 1 to ${maxCodeLifeMs / 1000} seconds (maxCodeLifeMs)`);
    await this.#sweep(tx);
    if ((await collect(tx.scan(codesByMaker, { prefix: keyOf(makerId, "") }))).length >= maxCodesPerSession)
      throw overLimit("you have too many unused codes", this.limits, "maxCodesPerSession", "let some expire");
    const code = randomBytes(24).toString("base64url");
    const madeMs = this.now();
    const record = { hash: hashOf(code), makerId, grant, madeMs, expiresMs: madeMs + lifeSeconds * 1000 };
    tx.put(codes, record.hash, record);
    index(tx, record);
    return { code, expiresMs: record.expiresMs };
  }

  /** Undefined if it is unknown or has expired. */
  find(reader: Reader, code: string): CodeRecord | undefined {
    const record = reader.get(codes, hashOf(code));
    return record && !this.hasEnded(record.expiresMs, record.madeMs) ? record : undefined;
  }

  use(tx: Transaction, record: CodeRecord, sessionId: string): void {
    tx.put(codes, record.hash, { ...record, usedBy: sessionId });
    tx.delete(codesByMaker, keyOf(record.makerId, record.hash));
  }

  async #sweep(tx: Transaction): Promise<void> {
    for await (const [key] of tx.scan(codesByExpiry, { prefix: "", limit: sweepBatchSize })) {
      const record = tx.get(codes, lastPart(key));
      if (!record || record.expiresMs > this.now()) return;
      tx.delete(codes, record.hash);
      tx.delete(codesByExpiry, key);
      tx.delete(codesByMaker, keyOf(record.makerId, record.hash));
    }
  }
}

export async function checkCodes(inspection: Inspection): Promise<void> {
  inspection.derives(codesByExpiry, codesByMaker);
  for await (const [, record] of inspection.records(codes)) index(inspection.expected, record);
}

function index(tx: Transaction, { hash, expiresMs, makerId, usedBy }: CodeRecord): void {
  tx.put(codesByExpiry, keyOf(sortable(expiresMs), hash), 0);
  if (!usedBy) tx.put(codesByMaker, keyOf(makerId, hash), 0);
}
