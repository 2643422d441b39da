import { Client, credentials } from "@grpc/grpc-js";
import type { Stage } from "../stage.js";

export const same = (bytes: Buffer): Buffer => bytes;

/** grpc-js's own client, on a connection of its own. */
export function stockClient(stage: Stage, { address, ca }: Record<"address" | "ca", string>): Client {
  const client = new Client(address, credentials.createSsl(Buffer.from(ca)), {
    "grpc.ssl_target_name_override": "localhost",
    "grpc.use_local_subchannel_pool": 1,
    "grpc.enable_channelz": 0,
    "grpc-node.flow_control_window": 4 * 2 ** 20,
    "grpc-node.max_session_memory": Number.MAX_SAFE_INTEGER,
  });
  stage.onClose(() => client.close());
  return client;
}
