import type { Duplex } from "node:stream";
import { peerError } from "../base/errors.js";
import type { TargetMultiplexer } from "../core/connections/target-multiplexer.js";
import { socketOver } from "../rpc/stream-socket.js";
import type { Destination } from "./tunnel-route.js";

/** A connection that an attached node makes to a web server, as a tunnel of plain bytes on its Connect stream. */
export function siteTunnel(
  link: TargetMultiplexer,
  invokeId: bigint,
  httpAddress: string,
  meter: Destination["meter"],
): Duplex {
  const stream = link.open(invokeId);
  // Only a frame with a token opens a tunnel.
  stream.post({ token: "http", httpAddress });
  let ended = false;
  let unpaid = 0;
  return socketOver({
    async read() {
      const frame = ended ? undefined : await stream.read();
      ended = frame?.serverEnd ?? true;
      const content = frame?.responsePayload;
      if (content?.case === "status") throw peerError(content.value.code, content.value.message.slice(0, 200));
      await meter?.(content?.value?.length ?? 0);
      return frame && (content?.value ?? new Uint8Array());
    },
    post(value) {
      unpaid = value.length;
      stream.post({ requestPayload: { case: "payload", value } });
    },
    async ready() {
      await meter?.(unpaid);
      await stream.ready();
    },
    end: () => stream.post({ clientEnd: true }),
    close: () => link.close(invokeId),
  });
}
