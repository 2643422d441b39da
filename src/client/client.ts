import type { Duplex } from "node:stream";
import { ForwardAPI } from "../gen/voltmesh/v1/forward_api_pb.js";
import type { CallOptions } from "../rpc/service-client.js";
import { BaseClient } from "./base.js";
import { type ClientConfig, parseConfig, readConfig, unlocked } from "./config.js";
import { forward } from "./forward.js";
import { LeaseKeeper } from "./lease.js";
import { reloginOf } from "./login.js";
import { transportFor } from "./transport.js";

export interface ClientOptions {
  /** Called when the client has logged in again, so that the configuration can be saved. */
  onLogin?(config: ClientConfig): void | Promise<void>;
}

/** A session on one node, reached directly or through a relay. It connects on its first call. */
export class VoltClient extends BaseClient {
  constructor(given: ClientConfig, { onLogin }: ClientOptions = {}) {
    const config = parseConfig(given);
    const transport = transportFor(config);
    const relogin = reloginOf(config);
    const onSession = (session_id: string): void | Promise<void> =>
      onLogin?.({ ...config, credential: { ...config.credential, session_id } });
    super(
      config.login ? new LeaseKeeper(transport, relogin && { ...relogin, onSession }) : transport,
      config.volt.id,
      config.credential?.identity_did ?? "",
    );
  }

  /** From a file such as a node's `owner.json`, or the one that `voltmesh auth` writes. */
  static async fromFile(path: string, { passphrase = process.env.VOLTMESH_PASSPHRASE } = {}): Promise<VoltClient> {
    return new VoltClient(unlocked(await readConfig(path), passphrase, path));
  }

  /** A connection to a TCP service that the node has exposed. It resolves once the node has reached the service. */
  forward(resourceId: string, options?: CallOptions): Promise<Duplex> {
    return forward(this.service(ForwardAPI), resourceId, options);
  }
}
