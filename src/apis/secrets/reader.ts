import { Action } from "../../base/actions.js";
import { quote } from "../../base/errors.js";
import { Kind } from "../../base/kinds.js";
import type { ResourceRecord } from "../../core/resources/record.js";
import type { Caller } from "../../rpc/route.js";
import { actorOn, type SecretParts } from "./parts.js";
import type { Vault } from "./vault.js";

/** Lets another feature use a secret for a caller who may read it. */
export class SecretReader {
  constructor(
    private readonly parts: SecretParts,
    private readonly vault: Vault,
  ) {}

  require(caller: Caller, reference: string, field: string): ResourceRecord {
    const { store, policy } = this.parts;
    const record = policy.require(store, caller, Action.read, reference, field);
    this.vault.require(store, record, Kind.secret);
    return record;
  }

  /** The latest version. The read is audited, unless it is of `auditedVersion`, so that retries cannot flood the log. */
  read(
    caller: Caller,
    id: string,
    purpose: string,
    auditedVersion: number,
  ): Promise<{ version: number; value: Buffer }> {
    const { store, audit } = this.parts;
    return store.write((tx) => {
      const record = this.require(caller, id, "the secret");
      const head = this.vault.require(tx, record, Kind.secret);
      const { version } = head;
      if (version !== auditedVersion)
        audit.record(
          tx,
          "secret",
          actorOn(record, caller),
          `read version ${version} of ${quote(record.name)} (${id}) ${purpose}`,
        );
      return { version, value: this.vault.read(tx, id, head, version) };
    });
  }
}
