import { type KeyObject, X509Certificate } from "node:crypto";
import type { Logger } from "pino";
import type { Connection, ConnectionUser } from "../../connections/routes.js";
import { deriveDid } from "../../crypto/did.js";
import { isSoundKey } from "../../crypto/keys.js";
import { Code, quote, VoltError } from "../../errors.js";
import type { Authenticator } from "../../identity/authenticator.js";
import type { Limits } from "../../limits.js";
import { onAbort } from "../../rpc/abort.js";
import { TargetLink } from "./target-link.js";

export type RelayMode = "off" | "closed" | "open";

/** The targets that are attached to this relay. */
export class Hub {
  readonly #targets = new Map<string, TargetLink>();

  constructor(
    private readonly mode: RelayMode,
    private readonly authenticator: Authenticator,
    private readonly limits: Limits,
    private readonly log: Logger,
  ) {}

  readonly isOpen = (): boolean => this.mode === "open";

  requireRelay(): void {
    if (this.mode === "off")
      throw new VoltError(Code.FailedPrecondition, "this node is not a relay; start it with --relay");
  }

  target(id: string): TargetLink | undefined {
    return this.#targets.get(id);
  }

  readonly attach: ConnectionUser = (connection) => {
    const { relayId: id, relayName } = connection.hello;
    if (!id) return undefined;
    this.requireRelay();
    if (id !== this.#provenId(connection)) {
      throw new VoltError(Code.PermissionDenied, `hello.relay_id: ${quote(id)} is not your own DID`);
    }

    if (connection.hello.standby && this.#targets.has(id)) {
      throw new VoltError(
        Code.AlreadyExists,
        "another connection is attached with this node's key; is a copy of the node running?",
      );
    }
    // The newer connection wins: the older one is most likely a dead link that has not timed out yet.
    const replaced = new VoltError(
      Code.Aborted,
      "another connection attached with this node's key; is a copy of the node running?",
    );
    this.#targets.get(id)?.connection.call.abort(replaced);
    const link = new TargetLink(connection, this.limits);
    this.#targets.set(id, link);
    this.log.info({ target: id, targetName: relayName.slice(0, 100) }, "a node attached");
    onAbort(connection.call.signal, () => {
      if (this.#targets.get(id) === link) this.#targets.delete(id);
      this.log.info({ target: id }, "a node detached");
    });
    return (payload) => {
      if (payload.case === "invokeResponse") link.receive(payload.value);
    };
  };

  #provenId({ call, hello }: Connection): string {
    if (call.caller) return call.caller.identityId;
    return deriveDid(this.authenticator.provenKey(call.credentials, keysIn(hello.relayCaPem)));
  }
}

function keysIn(certificatePem: string): KeyObject[] {
  try {
    return [new X509Certificate(certificatePem).publicKey].filter(isSoundKey);
  } catch {
    return [];
  }
}
