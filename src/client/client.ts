import type { Duplex } from "node:stream";
import { ForwardAPI } from "../gen/voltmesh/v1/forward_api_pb.js";
import type { CallOptions } from "../rpc/service-client.js";
import { BaseClient } from "./base.js";
import { type ClientConfig, parseConfig, readConfig, unlocked } from "./config.js";
import { cacheFileBeside } from "./fleet/directory.js";
import { configForNode } from "./fleet/node-config.js";
import { forward } from "./forward.js";
import { sessionTransportFor } from "./session-transport.js";

export interface ClientOptions {
  /** Called when the client has logged in again, so that the configuration can be saved. */
  onLogin?(config: ClientConfig): void | Promise<void>;
  /** The time by which tokens are dated, for a machine whose clock is off. */
  readonly now?: (() => number) | undefined;
}

export interface FromFileOptions {
  readonly passphrase?: string | undefined;
  /** A device of the configuration's fleet, to call instead of the configuration's own node. */
  readonly node?: string | undefined;
}

/** A session on one node, reached directly or through a relay. It connects on its first call. */
export class VoltClient extends BaseClient {
  constructor(given: ClientConfig, { onLogin, now }: ClientOptions = {}) {
    const config = parseConfig(given);
    super(
      sessionTransportFor(config, onLogin, now),
      config.volt.id,
      config.credential?.identity_did ?? "",
      config.home_id,
    );
  }

  /** From a file such as a node's `owner.json`, or the one that `voltmesh auth` writes. */
  static async fromFile(path: string, options: FromFileOptions = {}): Promise<VoltClient> {
    const { passphrase = process.env.VOLTMESH_PASSPHRASE, node } = options;
    const config = unlocked(await readConfig(path), passphrase, path);
    if (node === undefined) return new VoltClient(config);
    return new VoltClient(await configForNode(config, node, { cacheFile: cacheFileBeside(path) }));
  }

  /** A connection to a TCP service that the node has exposed. It resolves once the node has reached the service. */
  forward(resourceId: string, options?: CallOptions): Promise<Duplex> {
    return forward(this.service(ForwardAPI), resourceId, options);
  }
}
