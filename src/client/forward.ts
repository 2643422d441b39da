import type { Duplex } from "node:stream";
import { unavailable } from "../base/errors.js";
import type { ForwardAPI } from "../gen/voltmesh/v1/forward_api_pb.js";
import type { CallOptions, ServiceClient } from "../rpc/service-client.js";
import { socketOver } from "../rpc/stream-socket.js";

export async function forward(
  api: ServiceClient<typeof ForwardAPI>,
  resourceId: string,
  options?: CallOptions,
): Promise<Duplex> {
  const stream = await api.forward(options);
  stream.post({ resourceId });
  await stream.read();
  const socket = socketOver({
    async read() {
      const response = await stream.read();
      if (!response) throw unavailable("the node ended the connection before the service did");
      if (!response.end) return response.data;
      // The call goes on while this side writes, and only its status says whether that arrived.
      stream.read().catch((error: Error) => socket.destroy(error));
      return undefined;
    },
    post: (data) => stream.post({ data }),
    ready: () => stream.ready(),
    end: () => stream.end(),
    // After a clean end, what was written may still be on its way.
    close: (clean) => (clean ? undefined : stream.cancel()),
  });
  return socket;
}
