import { onAbort } from "../../base/async/abort.js";
import type { ConnectedClient } from "../../core/connections/connections.js";
import type { ResourceInit, ResourceRecord } from "../../core/resources/record.js";
import { search } from "../../core/resources/search.js";
import { exactTerm } from "../../core/resources/terms.js";
import { OnlineStatus } from "../../gen/tdx/volt_api/volt/v1/volt_pb.js";
import type { ServiceParts } from "./parts.js";

export const isRelayed = ({ service }: ResourceRecord): boolean => service?.hostType === "SERVICE_HOST_TYPE_RELAYED";

/** Which services are online, and on which connection. Nothing of it is stored: it ends with the connection. */
export class ServiceHosts {
  /** What SetServiceStatus said on each connection, by service. */
  readonly #declaredOnline = new WeakMap<ConnectedClient, Map<string, boolean>>();

  constructor(private readonly parts: ServiceParts) {
    parts.tree.onMessage(({ service }) => service !== undefined, this.#decorate.bind(this));
    parts.connections.onOpen((connection) => {
      if (connection.hello.onlineServices) this.#announce(connection);
      onAbort(connection.call.signal, () => this.#announce(connection));
    });
  }

  hostOf(record: ResourceRecord): ConnectedClient | undefined {
    if (!record.service) return undefined;
    return this.parts.connections
      .of(String(record.service.hostClientId))
      .find((connection) => this.#serves(connection, record));
  }

  /** Puts a service on one connection of its host, or with none takes it offline. */
  set(record: ResourceRecord, chosen: ConnectedClient | undefined): void {
    const before = this.hostOf(record);
    for (const connection of this.parts.connections.of(String(record.service?.hostClientId))) {
      this.#declaredOnline.set(
        connection,
        (this.#declaredOnline.get(connection) ?? new Map()).set(record.id, connection === chosen),
      );
    }
    if (before !== chosen) this.parts.tree.touch(record);
  }

  #serves(connection: ConnectedClient, record: ResourceRecord): boolean {
    const { onlineServices, acceptInvocation } = connection.hello;
    return (
      (this.#declaredOnline.get(connection)?.get(record.id) ?? onlineServices) &&
      (acceptInvocation || !isRelayed(record))
    );
  }

  /** Tells subscribers of the services that came or went with a connection. */
  #announce(connection: ConnectedClient): void {
    const { store, tree, log } = this.parts;
    const principal = connection.call.caller?.principal;
    if (!principal || (!connection.hello.onlineServices && !this.#declaredOnline.has(connection))) return;
    const touchAll = async (): Promise<void> => {
      for await (const { record } of search(store, tree, [exactTerm("host", [principal])]))
        if (this.#serves(connection, record)) tree.touch(record);
    };
    touchAll().catch((error: unknown) => log.debug({ err: error }, "a change of online status was not announced"));
  }

  #decorate(record: ResourceRecord, message: ResourceInit): void {
    const description = message.serviceDescription;
    if (!description) return;
    const { store, sessions, authority, addresses } = this.parts;
    const host = this.hostOf(record);
    const session = host?.call.caller && sessions.get(store, host.call.caller.sessionId);
    message.onlineStatus = host ? OnlineStatus.ONLINE : OnlineStatus.OFFLINE;
    description.hostCaPem ||= authority.certPem;
    // The official client needs an address even for a service that it reaches through the node.
    if (isRelayed(record)) description.hostAddress = addresses.address();
    if (!host || !session) return;
    Object.assign(description, {
      hostPublicKey: session.publicKeyPem,
      hostConnectionId: host.id,
      hostSessionId: session.id,
      pingTimestamp: BigInt(host.heardMs),
    });
  }
}
