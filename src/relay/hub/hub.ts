import { type KeyObject, X509Certificate } from "node:crypto";
import type { Logger } from "pino";
import type { Connection, Connections } from "../../connections/connections.js";
import type { Destination, InvokeRouter } from "../../connections/invoke-route.js";
import { deriveDid } from "../../crypto/did.js";
import { isSoundKey } from "../../crypto/keys.js";
import { Code, quote, VoltError } from "../../errors.js";
import type { InvokeRequest } from "../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import type { Authenticator } from "../../identity/authenticator.js";
import type { Parameters } from "../../parameters/parameters.js";
import { onAbort } from "../../rpc/abort.js";
import type { Call, Caller } from "../../rpc/route.js";

interface Parts {
  readonly connections: Connections;
  readonly authenticator: Authenticator;
  readonly parameters: Parameters;
  readonly log: Logger;
}

const twin = "another connection is attached with this node's key; is a copy of the node running?";

/** The targets that are attached to this relay. */
export class Hub implements InvokeRouter {
  readonly #targets = new Map<string, Connection>();

  constructor(private readonly parts: Parts) {
    parts.connections.onOpen((connection) => this.#attach(connection));
  }

  /** Whether the relay is open. */
  readonly welcomes = (): boolean => this.parts.parameters.current.hasRelay && this.parts.parameters.current.relayOpen;

  route(targetId: string, _first: InvokeRequest, call: Call<Caller | undefined>): Destination | undefined {
    this.#hold(call);
    if (call.credentials.relayed)
      throw new VoltError(Code.Unimplemented, "this node does not relay what reaches it through another relay");
    return this.#targets.get(targetId);
  }

  /** The call lasts while this node is a relay for its caller. */
  #hold(call: Call<Caller | undefined>): void {
    const check = (): void => {
      if (!call.caller && !this.welcomes())
        throw new VoltError(Code.Unauthenticated, "this node relays only for those who have a session on it");
      if (!this.parts.parameters.current.hasRelay)
        throw new VoltError(Code.FailedPrecondition, "this node is not a relay; start it with --relay");
    };
    check();
    call.hold(check);
  }

  #attach(connection: Connection): void {
    const { relayId: id, relayName, standby } = connection.hello;
    if (!id) return;
    this.#hold(connection.call);
    if (id !== this.#provenId(connection))
      throw new VoltError(Code.PermissionDenied, `hello.relay_id: ${quote(id)} is not your own DID`);
    if (standby && this.#targets.has(id)) throw new VoltError(Code.AlreadyExists, twin);

    // The newer connection wins: the older one is most likely a dead link that has not timed out yet.
    this.#targets.get(id)?.call.abort(new VoltError(Code.Aborted, twin));
    this.#targets.set(id, connection);
    this.parts.log.info({ target: id, targetName: relayName.slice(0, 100) }, "a node attached");
    onAbort(connection.call.signal, () => {
      if (this.#targets.get(id) === connection) this.#targets.delete(id);
      this.parts.log.info({ target: id }, "a node detached");
    });
  }

  #provenId({ call, hello }: Connection): string {
    if (call.caller) return call.caller.identityId;
    return deriveDid(this.parts.authenticator.provenKey(call.credentials, keysIn(hello.relayCaPem)));
  }
}

function keysIn(certificatePem: string): KeyObject[] {
  try {
    return [new X509Certificate(certificatePem).publicKey].filter(isSoundKey);
  } catch {
    return [];
  }
}
