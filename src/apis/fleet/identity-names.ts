// The fleet names its members' identities, so that other commands and the audit log know each by the same name.

import { failedPrecondition, quote, VoltError } from "../../base/errors.js";
import { Kind } from "../../base/kinds.js";
import type { Reader } from "../../core/store/table.js";
import { Transaction } from "../../core/store/transaction.js";
import type { FleetParts } from "./parts.js";

/** Refuses a change of an identity's name, unless it is to the one that the fleet has for it. */
export function keepNames({ tree }: FleetParts, nameOf: (reader: Reader, did: string) => string | undefined): void {
  tree.onChange(
    (tx, { before, after }) => {
      const name = before && after && after.name !== before.name ? nameOf(tx, before.id) : undefined;
      if (name && after?.name !== name) throw failedPrecondition(`${quote(name)} is named by the fleet's controller`);
    },
    [Kind.identity],
  );
}

/** It never fails for a limit, since a member could otherwise block its own retirement by filling its record or its quota. */
export async function renameIdentity(
  { tree, identities }: FleetParts,
  tx: Transaction,
  did: string,
  name: string,
): Promise<void> {
  const home = identities.find(tx, did);
  if (!home || home.name === name) return;
  const attempt = new Transaction(tx);
  try {
    await tree.update(attempt, home, { name });
    tx.absorb(attempt);
  } catch (error) {
    if (!(error instanceof VoltError)) throw error;
  }
}
