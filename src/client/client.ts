import type { Duplex } from "node:stream";
import { ForwardAPI } from "../gen/voltmesh/v1/forward_api_pb.js";
import { BaseClient } from "./base.js";
import { type ClientConfig, parseConfig, readConfig } from "./config.js";
import { forward } from "./forward.js";
import type { CallOptions } from "./service.js";
import { transportFor } from "./transport.js";

/** A session on one node, reached directly or through a relay. It connects on its first call. */
export class VoltClient extends BaseClient {
  constructor(given: ClientConfig) {
    const config = parseConfig(given);
    super(transportFor(config), config.volt.id, config.credential?.identity_did ?? "");
  }

  /** From a file such as a node's `owner.json`, or the one that `voltmesh auth` writes. */
  static async fromFile(path: string): Promise<VoltClient> {
    return new VoltClient(await readConfig(path));
  }

  /** A connection to a TCP service that the node has exposed. It resolves once the node has reached the service. */
  forward(resourceId: string, options?: CallOptions): Promise<Duplex> {
    return forward(this.service(ForwardAPI), resourceId, options);
  }
}
